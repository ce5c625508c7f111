"""Finds out whether a function uses only the mean of SSIM's map, which costs half as much.

We then give it that mean in place of the map. Its own `.mean()` leaves the value as it is.
"""

from __future__ import annotations

import ast

from . import syntax


def _averaged_in(scope: ast.AST) -> list[ast.expr]:
    """The `t` of each `t.mean()` and `torch.mean(t)`."""
    operands = (syntax.torch_operands(node, "mean") for node in ast.walk(scope))
    return [each[0] for each in operands if each and len(each) == 1]


def _only_averages(scope: ast.AST, name: str, binding: ast.stmt) -> bool:
    """Whether all uses of a name are means, other than the one that `binding` assigns to."""
    allowed = [*_averaged_in(scope), *getattr(binding, "targets", [])]
    return all(each in allowed for each in syntax.names_in(scope) if each.id == name)


def _ends_with_its_mean(statement: ast.stmt, name: str) -> bool:
    """Whether this takes the mean, and then returns or gives the name to the result."""
    is_last_use = isinstance(statement, ast.Return) or list(syntax.assignments_in(statement)) == [
        name
    ]
    return is_last_use and _only_averages(statement, name, statement)


def _is_reached_indirectly(function: syntax.Function, name: str) -> bool:
    """Whether the variable can be read from elsewhere, or after a `return`."""
    kinds = (ast.Global, ast.Nonlocal, ast.Try, ast.Lambda, ast.GeneratorExp, ast.FunctionDef)
    parts = [
        part for part in ast.walk(function) if isinstance(part, kinds) and part is not function
    ]
    declared = [each for part in parts for each in getattr(part, "names", [])]
    return name in declared or name in syntax.identifiers_in(*parts)


def when_only_averaged(
    function: syntax.Function, statements: list[ast.stmt], node: ast.expr
) -> ast.expr:
    """An expression that is True if only the node's mean will be used.

    `statements` are the one that holds the node, and the rest of its block.
    """
    own, *later = statements
    if node in _averaged_in(own):
        return ast.Constant(True)
    assigned = syntax.assignments_in(own)
    if list(assigned.values()) != [node]:
        return ast.Constant(False)

    (name,) = assigned
    if _is_reached_indirectly(function, name):
        return ast.Constant(False)
    if _only_averages(function, name, own) or (later and _ends_with_its_mean(later[0], name)):
        return ast.Constant(True)

    # This is Inria's `if size_average: return ssim_map.mean()`.
    branch = later[0] if later else None
    if isinstance(branch, ast.If) and isinstance(branch.test, ast.Name):
        takes_the_mean = branch.test.id != name and _ends_with_its_mean(branch.body[0], name)
        return branch.test if takes_the_mean else ast.Constant(False)
    return ast.Constant(False)
