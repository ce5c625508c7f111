"""Finds an L1 in a function's source, and lets it reach `deferred` before anything is computed.

Wherever the mean of a whole map of L1 is taken, one of two parts of that expression is replaced:

    torch.abs(a - b).mean()    a - b      becomes    sub(*operands(a, b))
    l1_loss(a, b).mean()       l1_loss    becomes    mean_only(l1_loss)

Both hand back what they were given, unless they are given two images that could share a pass with
SSIM. They then give a `Difference`, so a `torch.abs(x)` or `torch.mean(x)` around them becomes
`apply(torch.abs, x)` or the like. The rest of the expression stays as it is, with its lines. The
function is compiled anew in memory, so no file and no bytecode cache is changed.
"""

from __future__ import annotations

import ast
import linecache
import sys
import warnings
from types import CodeType, FunctionType
from typing import Any, Callable, Iterator

from .. import hooks
from ..names import has_l1_in

HELPERS = hooks.PREFIX + "l1"  # The global that holds the four functions above.
_ABSOLUTE = ("abs", "absolute")


def rewritten_code(function: FunctionType) -> CodeType | None:
    """None if the function has no L1, or if its source cannot be found."""
    return _recompiled(function, _Rewriter.rewrite_means)


def code_for_the_mean_of(function: FunctionType) -> CodeType | None:
    """For a function that returns a map of L1, and a caller who takes nothing but its mean."""
    return _recompiled(function, _Rewriter.rewrite_results)


class _Rewriter(ast.NodeTransformer):
    """Each of its two ways changes a definition, and says whether it found anything to change."""

    def __init__(self, namespace: dict[str, Any]) -> None:
        self._namespace = namespace
        self._replacements: dict[ast.AST, ast.AST] = {}

    def rewrite_means(self, definition: ast.FunctionDef) -> bool:
        for node in list(ast.walk(definition)):
            operand = self._operand_of(node, ("mean",))
            if operand is not None and self._defer(operand):
                _let_take_deferred(node)
        self.visit(definition)
        return bool(self._replacements)

    def rewrite_results(self, definition: ast.FunctionDef) -> bool:
        for result in _results_of(definition.body):
            self._defer(result)
        self.visit(definition)
        return bool(self._replacements)

    def visit(self, node: ast.AST) -> ast.AST:
        replacement = self._replacements.get(node)
        if replacement is None:
            return self.generic_visit(node)
        return ast.fix_missing_locations(ast.copy_location(replacement, node))

    def _defer(self, node: ast.expr) -> bool:
        """Notes what to replace, if the node is a map of L1."""
        difference = self._operand_of(node, _ABSOLUTE)
        if difference is not None:
            if isinstance(difference, ast.BinOp) and isinstance(difference.op, ast.Sub):
                operands = ast.Call(_helper("operands"), [difference.left, difference.right], [])
                starred = ast.Starred(operands, ast.Load())
                self._replacements[difference] = ast.Call(_helper("sub"), [starred], [])
                _let_take_deferred(node)
                return True
        elif isinstance(node, ast.Call) and has_l1_in(_last_name_of(node.func)):
            self._replacements[node.func] = ast.Call(_helper("mean_only"), [node.func], [])
            return True
        return False

    def _operand_of(self, node: ast.AST, names: tuple[str, ...]) -> ast.expr | None:
        """The x of `x.name()`, `torch.name(x)` or `abs(x)`, for one of these names."""
        if not isinstance(node, ast.Call) or node.keywords or _last_name_of(node.func) not in names:
            return None
        if isinstance(node.func, ast.Attribute) and not node.args:
            return node.func.value
        if isinstance(node.func, ast.Attribute):
            is_known = self._is_torch(node.func.value)
        else:
            is_known = _last_name_of(node.func) == "abs" and "abs" not in self._namespace
        return node.args[0] if is_known and len(node.args) == 1 else None

    def _is_torch(self, node: ast.expr) -> bool:
        if not isinstance(node, ast.Name):
            return False
        torch = sys.modules.get("torch")
        return node.id == "torch" or (torch is not None and self._namespace.get(node.id) is torch)


def _results_of(statements: list[ast.stmt]) -> Iterator[ast.expr]:
    """Not those within a `with` or a `try`, after which more of the function runs."""
    for statement in statements:
        if isinstance(statement, ast.Return) and statement.value is not None:
            yield statement.value
        elif isinstance(statement, ast.If):
            yield from _results_of(statement.body + statement.orelse)


def _last_name_of(node: ast.expr) -> str:
    if isinstance(node, ast.Attribute):
        return node.attr
    return node.id if isinstance(node, ast.Name) else ""


def _let_take_deferred(call: Any) -> None:
    """Changes `torch.name(x)` in place. A `Difference` itself answers `x.name()` and `abs(x)`."""
    if isinstance(call.func, ast.Attribute) and call.args:
        call.args.insert(0, call.func)
        call.func = ast.fix_missing_locations(ast.copy_location(_helper("apply"), call.func))


def _helper(name: str) -> ast.expr:
    return ast.Attribute(ast.Name(HELPERS, ast.Load()), name, ast.Load())


def _recompiled(
    function: FunctionType, change: Callable[[_Rewriter, ast.FunctionDef], bool]
) -> CodeType | None:
    """None if there is nothing to change, or if the source is not that of the function's code."""
    code = function.__code__
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the module's own compilation has given them
        try:
            linecache.checkcache(code.co_filename)
            source = "".join(linecache.getlines(code.co_filename, function.__globals__))
            changed = ast.parse(source)
            definition = _definition_of(code, changed)
            if definition is None or not change(_Rewriter(function.__globals__), definition):
                return None
            as_written = ast.parse(source)
            # A notebook compiles each statement apart from its imports, and that gives other code.
            for with_imports in (True, False):
                if _compiled(as_written, code, with_imports) == code:
                    return _compiled(changed, code, with_imports)
        except (SyntaxError, ValueError):  # The file has changed, or cannot be decoded.
            return None
    return None


def _definition_of(code: CodeType, module: ast.Module) -> ast.FunctionDef | None:
    for node in ast.walk(module):
        if isinstance(node, ast.FunctionDef) and node.name == code.co_name:
            first_line = min([node.lineno, *[each.lineno for each in node.decorator_list]])
            if first_line == code.co_firstlineno:
                return node
    return None


def _compiled(module: ast.Module, model: CodeType, with_imports: bool) -> CodeType | None:
    """The module's function that has the model's name and line."""
    if not with_imports:
        imports = (ast.Import, ast.ImportFrom)
        module.body = [each for each in module.body if not isinstance(each, imports)]
    pending = [compile(module, model.co_filename, "exec", dont_inherit=True)]
    while pending:
        code = pending.pop()
        if (code.co_name, code.co_firstlineno) == (model.co_name, model.co_firstlineno):
            return code
        pending += hooks.definitions_in(code)
    return None
