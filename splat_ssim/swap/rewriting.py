"""Rewrites a module's syntax tree, so that each SSIM formula first offers its operands to us.

The statements that compute the formula move under an `if`, and all else stays as it was:

    C1, C2 = 0.01**2, 0.03**2
    _splat_ssim_map = _splat_ssim.formula(..., a, b, blurs, (C1, C2), ...)
    if _splat_ssim_map is None:
        mean_a = F.conv2d(a, window, padding=5, groups=3)
        ...
        _splat_ssim_map = numerator / denominator
    return _splat_ssim_map.mean()
"""

from __future__ import annotations

import ast
import contextlib
import copy
import re
from typing import Iterator

from . import syntax
from .hook import LIBRARY_FUNCTIONS
from .means import when_only_averaged
from .reading import Helpers, NotSsim, Reading, one_line_helpers
from .reporting import report

HOOK = "_splat_ssim"
IMPORT_HOOK = f"from {__package__}.hook import HOOK as {HOOK}"
# dill saves a function without its globals, and cloudpickle saves None in place of the hook.
OFFER = f"""
try:
    {{result}} = {{call}} if {HOOK} is not None and {HOOK}.is_eager({{name!r}}) else None
except NameError:
    {{result}} = None
if {{result}} is {{test}}:
    {{then}}
"""
FORMULA_CALL = f"{HOOK}.formula({{name!r}}, {{formula!r}}, X, Y, BLURS, SCALARS, ONLY_AVERAGED)"
# Python evaluates the parts of these from left to right, and leaves none out.
IN_ORDER = (ast.BinOp, ast.UnaryOp, ast.Call, ast.keyword, ast.Attribute, ast.Subscript, ast.Tuple)


def _evaluated_first(node: ast.AST) -> Iterator[ast.AST]:
    """The parts of an expression that no call comes before, with the innermost first."""
    if isinstance(node, IN_ORDER):
        for child in ast.iter_child_nodes(node):
            yield from _evaluated_first(child)
            if not syntax.is_plain(child):
                break
    yield node


def _obstacle(
    function: syntax.Function, earlier: list[ast.stmt], node: ast.expr, reading: Reading
) -> str:
    """Why the formula's statements cannot be put off and left out; '' if they can."""
    indices = sorted({index for index, _ in reading.steps})
    steps = [earlier[index] for index in indices]
    intermediates = {name for step in steps for name in syntax.assignments_in(step)}
    if sum(len(syntax.assignments_in(step)) for step in steps) > len(reading.steps):
        return "one of its statements also computes something else"

    # The operands are evaluated before all the steps, so they must not read an intermediate.
    calls = [call for blur in reading.blurs for call in blur]
    operands = [part for call in calls for part in (call.func, *call.args[1:], *call.keywords)]
    read_first = syntax.identifiers_in(*operands, *reading.scalars).union(reading.images)
    inside = {name for part in [*steps, node] for name in syntax.names_in(part)}
    used_outside = {name.id for name in syntax.names_in(function) if name not in inside}
    for part in ast.walk(function):
        if isinstance(part, (ast.Global, ast.Nonlocal)):
            used_outside.update(part.names)
    shared = intermediates & (used_outside | read_first)
    if shared:
        return f"its `{min(shared)}` is also used outside the formula"
    if used_outside & {"locals", "vars", "eval", "exec"}:
        return "it can reach the formula's variables by their names"

    for index in range(indices[0] if indices else len(earlier), len(earlier)):
        statement = earlier[index]
        assigned = syntax.assignments_in(statement)
        if index in indices or (isinstance(statement, ast.Expr) and syntax.is_plain(statement)):
            continue
        if not assigned or not syntax.is_plain(statement):
            return f"line {statement.lineno} does something else in the middle of the formula"
        steps_before = [earlier[each] for each in indices if each < index]
        if assigned.keys() & (
            syntax.identifiers_in(*steps_before, *operands) | set(reading.images)
        ):
            return f"line {statement.lineno} changes one of the formula's operands"
    return ""


def _as_tuple(items: list[ast.expr]) -> ast.Tuple:
    return ast.Tuple(items, ast.Load())


def _blur_operands(calls: list[ast.Call]) -> ast.Tuple:
    """Turns each `f(image, ...)` into `_splat_ssim.call(f, ...)`, which only collects them."""
    collect = ast.Attribute(ast.Name(HOOK, ast.Load()), "call", ast.Load())
    return _as_tuple(
        [ast.Call(collect, [call.func, *call.args[1:]], call.keywords) for call in calls]
    )


def _rewrite(
    name: str,
    function: syntax.Function,
    block: list[ast.stmt],
    position: int,
    node: ast.expr,
    reading: Reading,
) -> None:
    result = f"{HOOK}_map"
    call = FORMULA_CALL.format(name=name, formula=reading.formula)
    source = OFFER.format(result=result, call=call, name=name, test=None, then=f"{result} = NODE")
    operands = {
        "X": ast.Name(reading.images[0], ast.Load()),
        "Y": ast.Name(reading.images[1], ast.Load()),
        "BLURS": _as_tuple([_blur_operands(calls) for calls in reading.blurs]),
        "SCALARS": _as_tuple(reading.scalars),
        "ONLY_AVERAGED": when_only_averaged(function, block[position:], node),
    }
    offer, otherwise = syntax.from_template(source, node, NODE=node, **copy.deepcopy(operands))
    assert isinstance(otherwise, ast.If)

    indices = {index for index, _ in reading.steps}
    otherwise.body[:0] = [block[index] for index in sorted(indices)]
    syntax.substitute(
        block[position], {node: ast.copy_location(ast.Name(result, ast.Load()), node)}
    )
    others = [block[index] for index in range(position) if index not in indices]
    block[:position] = [*others, offer, otherwise]


def _formula_in(
    statement: ast.stmt, earlier: list[ast.stmt], helpers: Helpers
) -> tuple[ast.expr, Reading] | None:
    """The part of a statement that is SSIM's map."""
    if not (isinstance(statement, (ast.Assign, ast.AnnAssign, ast.Return)) and statement.value):
        return None
    for node in _evaluated_first(statement.value):
        if isinstance(node, ast.BinOp) and isinstance(node.op, (ast.Mult, ast.Div)):
            with contextlib.suppress(NotSsim):
                return node, Reading(node, earlier, helpers)
    return None


def _rewrite_function(name: str, function: syntax.Function) -> bool:
    """Says why not, if it looks like an SSIM and has no formula that can be rewritten."""
    calls = [syntax.called_name(node) for node in ast.walk(function) if isinstance(node, ast.Call)]
    if len(calls) < 4:  # SSIM takes at least four blurs.
        return False
    helpers = one_line_helpers(function)
    obstacles = []
    for block in list(syntax.blocks_in(function)):
        for statement in list(block):
            position = block.index(statement)  # A rewriting moves the statements that follow it.
            found = _formula_in(statement, block[:position], helpers)
            if found is None:
                continue
            obstacles.append(_obstacle(function, block[:position], *found))
            if not obstacles[-1]:
                _rewrite(name, function, block, position, *found)
    blurs = [each for each in calls if re.search("conv|pool|filter|blur", each)]
    is_named_ssim = "ssim" in ".".join(name.lower().split(".")[-2:])
    if is_named_ssim and len(blurs) >= 4 and not obstacles:
        obstacles.append("we find no plain SSIM formula in it")
    for obstacle in filter(None, obstacles):
        report.not_swapped(name, obstacle)
    return "" in obstacles


def _rewrite_library_function(name: str, function: syntax.Function) -> None:
    call = f"{HOOK}.library({name!r}, locals())"
    result = f"{HOOK}_result"
    source = OFFER.format(
        result=result, call=call, name=name, test="not None", then=f"return {result}"
    )
    start = int(ast.get_docstring(function) is not None)
    function.body[start:start] = syntax.from_template(source, function.body[0])


def rewrite(tree: ast.Module, module: str) -> list[str]:
    """Changes the tree in place, and returns the names of the functions that it has changed."""
    by_name = LIBRARY_FUNCTIONS.get(module) or LIBRARY_FUNCTIONS.get(module.partition(".")[0])
    changed = []
    for dotted_name, function in list(syntax.functions_in(tree)):
        name = f"{module}.{dotted_name}"
        if by_name is None:
            changed += [name] if _rewrite_function(name, function) else []
        elif dotted_name in by_name:
            _rewrite_library_function(name, function)
            changed.append(name)
    if changed:
        # The docstring and the imports from __future__ must stay first.
        start = int(ast.get_docstring(tree) is not None)
        start += sum(getattr(each, "module", None) == "__future__" for each in tree.body)
        tree.body[start:start] = syntax.from_template(IMPORT_HOOK, tree.body[start])
    return changed
