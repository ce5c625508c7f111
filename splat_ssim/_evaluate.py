"""From a public function's arguments to its result, by the short way if the call is a repeat."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from ._options import SIMILARITY, parse
from .backends import composite, dispatch
from .backends.request import Terms


def evaluate(
    x: Tensor,
    y: Tensor,
    options: Any,
    lambda_dssim: Any = SIMILARITY,
    with_terms: bool = False,
    expect_backward: bool = True,
) -> Terms:
    """Takes `parse`'s arguments, and may change `options`."""
    mask = options.pop("mask", None)
    asked = (lambda_dssim, with_terms, expect_backward, *options.items())
    terms = dispatch.repeat(asked, x, y, mask)
    if terms is not None:
        return terms
    request, a, b, planes = parse(
        x, y, {**options, "mask": mask}, lambda_dssim, with_terms, expect_backward
    )
    terms = composite.evaluate(request, a, b, planes)
    if composite.is_single(request) and options.get("exponents") is None:  # they may be mutable
        dispatch.remember(asked, mask, request, x, y, planes)
    return terms
