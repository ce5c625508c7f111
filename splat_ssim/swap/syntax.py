"""Small questions about Python's syntax trees."""

from __future__ import annotations

import ast
from typing import Any, Iterator, Mapping, Union

Function = Union[ast.FunctionDef, ast.AsyncFunctionDef]
# To evaluate one of these may have an effect, or may bind a name.
_NOT_PLAIN = (ast.Call, ast.Await, ast.Yield, ast.YieldFrom, ast.Lambda, ast.comprehension)
_NOT_PLAIN += (getattr(ast, "NamedExpr", ast.Call),)  # type: ignore[assignment]  # from Python 3.8


def called_name(call: ast.Call) -> str:
    """The last word before the parentheses, as "conv2d" is of `F.conv2d(...)`."""
    return getattr(call.func, "attr", "") or getattr(call.func, "id", "")


def is_plain(node: ast.AST) -> bool:
    """Whether it makes no call, other than `tensor.size(...)` and `int(...)`."""
    return all(
        isinstance(part, ast.Call) and called_name(part) in ("size", "int")
        for part in ast.walk(node)
        if isinstance(part, _NOT_PLAIN)
    )


def names_in(node: ast.AST) -> list[ast.Name]:
    return [part for part in ast.walk(node) if isinstance(part, ast.Name)]


def identifiers_in(*nodes: ast.AST) -> set[str]:
    return {name.id for node in nodes for name in names_in(node)}


def number_in(node: ast.AST) -> float | None:
    """The value of a literal number."""
    value = getattr(node, "n" if type(node).__name__ == "Num" else "value", None)  # Num is 3.7's.
    return value if type(value) in (int, float) else None


def torch_operands(node: ast.AST, name: str) -> list[ast.expr] | None:
    """The operands of `tensor.NAME(...)` or of `torch.NAME(tensor, ...)`."""
    if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute)):
        return None
    if node.func.attr != name or node.keywords:
        return None
    owner = node.func.value
    return node.args if getattr(owner, "id", "") == "torch" else [owner, *node.args]


def squared_in(node: ast.AST) -> ast.expr | None:
    """The `t` of `t ** 2`, `t.pow(2)`, `t.square()`, `torch.pow(t, 2)` or `torch.square(t)`."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
        return node.left if number_in(node.right) == 2 else None
    of_pow, of_square = torch_operands(node, "pow"), torch_operands(node, "square")
    if of_pow and len(of_pow) == 2 and number_in(of_pow[1]) == 2:
        return of_pow[0]
    return of_square[0] if of_square and len(of_square) == 1 else None


def assignments_in(statement: ast.stmt) -> dict[str, ast.expr]:
    """What `a = ...` or `a, b = ..., ...` gives each name. It is empty for any other statement."""
    target: ast.expr
    if isinstance(statement, ast.Assign) and len(statement.targets) == 1:
        target, value = statement.targets[0], statement.value
    elif isinstance(statement, ast.AnnAssign) and statement.value is not None:
        target, value = statement.target, statement.value
    else:
        return {}
    if isinstance(target, ast.Name):
        return {target.id: value}
    if not (isinstance(target, ast.Tuple) and isinstance(value, ast.Tuple)):
        return {}
    names = [each.id for each in target.elts if isinstance(each, ast.Name)]
    has_pairs = len(set(names)) == len(target.elts) == len(value.elts)
    has_stars = any(isinstance(each, ast.Starred) for each in value.elts)
    return dict(zip(names, value.elts)) if has_pairs and not has_stars else {}


def functions_in(node: ast.AST, prefix: str = "") -> Iterator[tuple[str, Function]]:
    """Each function at any depth, with its dotted name."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, (ast.FunctionDef, ast.AsyncFunctionDef)):
            yield prefix + child.name, child
        if not isinstance(child, ast.expr):
            is_scope = isinstance(child, (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef))
            yield from functions_in(
                child, f"{prefix}{vars(child)['name']}." if is_scope else prefix
            )


def blocks_in(node: ast.AST) -> Iterator[list[ast.stmt]]:
    """A function's lists of statements, without those of its inner functions and classes."""
    for field in ("body", "orelse", "finalbody", "handlers", "cases"):
        children = getattr(node, field, [])
        if children and isinstance(children[0], ast.stmt):
            yield children
        for child in list(children):
            if not isinstance(child, (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)):
                yield from blocks_in(child)


class _Substitution(ast.NodeTransformer):
    def __init__(self, replacements: Mapping[Any, ast.AST]) -> None:
        self._replacements = replacements

    def visit(self, node: ast.AST) -> ast.AST:
        key = node.id if isinstance(node, ast.Name) else node
        return self._replacements.get(key) or self.generic_visit(node)


def substitute(node: ast.AST, replacements: Mapping[Any, ast.AST]) -> None:
    """Below the node, each key gives way to its tree. A key is a name or a node."""
    _Substitution(replacements).generic_visit(node)


def from_template(source: str, place: ast.AST, **parts: ast.AST) -> list[ast.stmt]:
    """Parses statements that get the line of `place`, and puts the parts in for their names."""
    module = ast.parse(source)
    for node in ast.walk(module):
        ast.copy_location(node, place)
    substitute(module, parts)
    return [ast.fix_missing_locations(statement) for statement in module.body]
