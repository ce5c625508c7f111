"""Arithmetic on blurs of two images, and the test of whether it is SSIM.

A formula is a tree of tuples, so that it can stand in a function's code as a constant:

    ("x",), ("y",)            the two images, which appear only inside a blur
    ("number", 2.0)           a literal
    ("scalar", i)             the i-th of the values that come with each call
    ("blur", i, argument)     the i-th blur, applied to arithmetic on the images
    ("square", a), ("negative", a), and ("+", a, b) with "-", "*" and "/" too
"""

from __future__ import annotations

import functools
import math
import operator
from typing import Any, Callable, NamedTuple, Sequence, Tuple

Formula = Tuple[Any, ...]
OPERATORS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "negative": operator.neg,
    "square": lambda value: value**2,
}
# A window's pixels, as (weight, x, y). The weights sum to 1.
Pixels = Sequence[Tuple[float, float, float]]
UNEVEN_WINDOWS = (
    ((0.5, 0.83, 0.29), (0.3, 0.17, 0.61), (0.2, 0.47, 0.97)),
    ((0.1, -0.37, 0.71), (0.7, 0.59, -0.13), (0.2, 1.31, 0.43)),
)


class Constants(NamedTuple):
    c1: float
    c2: float
    eps: float  # Some trainers add this to SSIM's denominator.


def evaluate(formula: Formula, leaf: Callable[[Formula], Any]) -> Any:
    """`leaf` gives the value of an image, a scalar or a blur. Equal parts are computed once."""
    values: dict[Formula, Any] = {}
    # A recursive closure would form a cycle, and keep its tensors until the next collection.
    pending = [formula]
    while pending:
        part = pending.pop()
        kind, *operands = part
        if part in values:
            continue
        if kind not in OPERATORS:
            values[part] = operands[0] if kind == "number" else leaf(part)
        elif all(each in values for each in operands):
            values[part] = OPERATORS[kind](*(values[each] for each in operands))
        else:
            pending += [part, *reversed(operands)]
    return values[formula]


def at_pixel(argument: Formula, x: Any, y: Any) -> Any:
    return evaluate(argument, lambda image: x if image == ("x",) else y)


def _on_window(formula: Formula, scalars: Sequence[float], pixels: Pixels) -> float:
    def leaf(part: Formula) -> float:
        if part[0] == "scalar":
            return scalars[part[1]]
        argument = part[2]
        if at_pixel(argument, 0.0, 0.0) != 0:
            return math.nan  # The blur's zero padding would then not be that of the images.
        return sum(weight * at_pixel(argument, x, y) for weight, x, y in pixels)

    return evaluate(formula, leaf)


def _textbook(constants: Constants, pixels: Pixels) -> float:
    mean_x = sum(weight * x for weight, x, _ in pixels)
    mean_y = sum(weight * y for weight, _, y in pixels)
    variances = sum(weight * ((x - mean_x) ** 2 + (y - mean_y) ** 2) for weight, x, y in pixels)
    covariance = sum(weight * (x - mean_x) * (y - mean_y) for weight, x, y in pixels)
    numerator = (2 * mean_x * mean_y + constants.c1) * (2 * covariance + constants.c2)
    denominator = (mean_x**2 + mean_y**2 + constants.c1) * (variances + constants.c2)
    return numerator / (denominator + constants.eps)


def _solve(on_window: Callable[[Pixels], float]) -> Constants:
    """The constants that a formula must have, if it is SSIM."""
    of_black = 1 / on_window([(1, 0, 0)])  # This is 1 + eps / (C1 C2).
    c1 = 1 / (1 / on_window([(1, 1, 0)]) - of_black)
    c2 = 1 / (1 / on_window([(0.5, 1, 0), (0.5, -1, 0)]) - of_black)
    # The last digits are rounding, and would keep equal formulas from sharing a plan.
    c1, c2 = float(f"{c1:.12g}"), float(f"{c2:.12g}")
    return Constants(c1, c2, eps=c1 * c2 * (of_black - 1) if abs(of_black - 1) > 1e-12 else 0.0)


@functools.lru_cache(maxsize=256)
def constants_of(formula: Formula, scalars: tuple[float, ...]) -> Constants | None:
    """SSIM's constants if the formula is SSIM with these scalars, and otherwise None.

    Both are rational functions of the pixels. So if they agree on unrelated numbers of many
    magnitudes, they agree everywhere.
    """
    on_window = functools.partial(_on_window, formula, scalars)
    try:
        constants = _solve(on_window)
        if not (0 < constants.c1 < math.inf and 0 < constants.c2 < math.inf and constants.eps >= 0):
            return None
        for window in UNEVEN_WINDOWS:
            for scale in (1e-3, 1e-2, 0.1, 1, 30, 1e3):
                pixels = [(weight, scale * x, scale * y) for weight, x, y in window]
                if not abs(on_window(pixels) - _textbook(constants, pixels)) < 1e-9:
                    return None
    except ArithmeticError:
        return None
    return constants
