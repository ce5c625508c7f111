"""Reads an expression as a formula, with the earlier assignments of its block put in."""

from __future__ import annotations

import ast
import builtins
import copy
from typing import Callable, Dict, Tuple

from . import syntax
from .formula import Formula, constants_of

Helpers = Dict[str, Tuple[str, ast.expr]]  # by name: the parameter, and what is returned
SYMBOLS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/"}
MOST_VISITS = 20_000  # Putting assignments into one another could otherwise take exponential time.
MOST_CALLS_IN_A_BLUR = 6  # This ends the inlining of a helper that calls itself.


class NotSsim(Exception):
    pass


def _arithmetic(node: ast.expr) -> tuple[str, list[ast.expr]] | None:
    """The operator and the operands, if a formula has such a node."""
    base = syntax.squared_in(node)
    if base is not None:
        return "square", [base]
    if isinstance(node, ast.BinOp) and type(node.op) in SYMBOLS:
        return SYMBOLS[type(node.op)], [node.left, node.right]
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        return "negative", [node.operand]
    return None


def _may_be_blur(node: ast.expr) -> bool:
    """Which function it calls, and with which window, is known only when it runs."""
    if not (isinstance(node, ast.Call) and node.args) or _arithmetic(node):
        return False
    is_builtin = isinstance(node.func, ast.Name) and hasattr(builtins, node.func.id)
    others = [node.func, *node.args[1:], *node.keywords]
    return not is_builtin and all(map(syntax.is_plain, others))


def one_line_helpers(function: syntax.Function) -> Helpers:
    """Each local `def f(image): return ...`, or such a lambda, whose name is bound only once."""
    bindings = [name.id for name in syntax.names_in(function) if isinstance(name.ctx, ast.Store)]
    bindings += [node.arg for node in ast.walk(function) if isinstance(node, ast.arg)]
    bindings += [inner.name for _, inner in syntax.functions_in(function)]

    candidates: list[tuple[str, ast.arguments, ast.expr | None]] = []
    for statement in function.body:
        if isinstance(statement, ast.FunctionDef) and not statement.decorator_list:
            body = statement.body[1:] if ast.get_docstring(statement) else statement.body
            if body and isinstance(body[0], ast.Return):
                candidates.append((statement.name, statement.args, body[0].value))
        for name, value in syntax.assignments_in(statement).items():
            if isinstance(value, ast.Lambda):
                candidates.append((name, value.args, value.body))

    helpers = {}
    for name, arguments, result in candidates:
        parameters = [node.arg for node in ast.walk(arguments) if isinstance(node, ast.arg)]
        if result and bindings.count(name) == 1 and len(parameters) == len(arguments.args) == 1:
            helpers[name] = parameters[0], result
    return helpers


class Reading:
    """An expression that is SSIM for some values of its scalars. Any other raises NotSsim."""

    def __init__(self, node: ast.expr, earlier: list[ast.stmt], helpers: Helpers) -> None:
        self.images: list[str] = []
        self.scalars: list[ast.expr] = []
        self.blurs: list[list[ast.Call]] = []  # A separable blur is two calls, the inner one first.
        # The assignments that were put in, by their statement's index and their name.
        self.steps: dict[tuple[int, str], Formula] = {}
        self._assignments = [syntax.assignments_in(statement) for statement in earlier]
        self._helpers = helpers
        self._visits = 0

        self.formula = self._read(node, len(earlier))
        texts = [ast.dump(scalar) for scalar in self.scalars]
        trial_scalars = tuple(1 / (texts.index(text) + 1.3) for text in texts)
        if len(self.images) != 2 or constants_of(self.formula, trial_scalars) is None:
            raise NotSsim

    def _latest_assignment(self, node: ast.expr, position: int) -> int | None:
        name = node.id if isinstance(node, ast.Name) else None
        return next((i for i in reversed(range(position)) if name in self._assignments[i]), None)

    def _has_blur(self, node: ast.expr, position: int) -> bool:
        self._visits += 1
        if self._visits > MOST_VISITS:
            raise NotSsim
        index = self._latest_assignment(node, position)
        if isinstance(node, ast.Name) and index is not None:
            return self._has_blur(self._assignments[index][node.id], index)
        _, operands = _arithmetic(node) or ("", [])
        return _may_be_blur(node) or any(self._has_blur(each, position) for each in operands)

    def _read(self, node: ast.expr, position: int) -> Formula:
        """Reads a node of the statement with this index."""
        number = syntax.number_in(node)
        if number is not None:
            return "number", number
        if not self._has_blur(node, position):
            if not syntax.is_plain(node):
                raise NotSsim
            self.scalars.append(node)
            return "scalar", len(self.scalars) - 1

        index = self._latest_assignment(node, position)
        if isinstance(node, ast.Name) and index is not None:
            if (index, node.id) not in self.steps:
                self.steps[index, node.id] = self._read(self._assignments[index][node.id], index)
            return self.steps[index, node.id]
        if _may_be_blur(node):
            return self._read_blur(node)
        return _read_arithmetic(node, lambda operand: self._read(operand, position))

    def _read_blur(self, node: ast.expr) -> Formula:
        calls: list[ast.Call] = []
        for _ in range(MOST_CALLS_IN_A_BLUR):
            if not (isinstance(node, ast.Call) and _may_be_blur(node)):
                break
            inlined = self._inlined(node)
            if inlined is None:
                calls.insert(0, node)
            node = node.args[0] if inlined is None else inlined
        if not calls:
            raise NotSsim
        self.blurs.append(calls)
        return "blur", len(self.blurs) - 1, self._read_pixels(node)

    def _inlined(self, call: ast.Call) -> ast.expr | None:
        """What a local helper returns for this argument."""
        name = call.func.id if isinstance(call.func, ast.Name) else ""
        if name not in self._helpers or len(call.args) > 1 or call.keywords:
            return None
        parameter, result = self._helpers[name]
        wrapper = ast.Expr(copy.deepcopy(result))
        syntax.substitute(wrapper, {parameter: call.args[0]})
        return wrapper.value

    def _read_pixels(self, node: ast.expr) -> Formula:
        """Reads a blur's argument, in which every name is an image."""
        number = syntax.number_in(node)
        if number is not None:
            return "number", number
        if not isinstance(node, ast.Name):
            return _read_arithmetic(node, self._read_pixels)
        if node.id not in self.images:
            self.images.append(node.id)
        return ("x",) if node.id == self.images[0] else ("y",)


def _read_arithmetic(node: ast.expr, read_operand: Callable[[ast.expr], Formula]) -> Formula:
    arithmetic = _arithmetic(node)
    if arithmetic is None:
        raise NotSsim
    symbol, operands = arithmetic
    return (symbol, *map(read_operand, operands))
