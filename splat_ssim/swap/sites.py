"""A site is a place in the trainer's code that calls L1 or SSIM. It learns from its calls."""

from __future__ import annotations

import functools
import os
import sys
import weakref
from types import FrameType
from typing import Any, Hashable, NamedTuple

import torch
from torch import Tensor

from ..backends import autograd, dispatch
from ..backends.plan import Plan
from ..backends.problem import Images
from ..backends.request import Request, Terms, Upstreams
from .names import has_l1_in, has_ssim_in
from .pixels import SAME_ORDER, BackwardPasses, Pixels
from .report import report
from .weights import Weights

_LIBRARIES = (
    os.path.dirname(os.path.dirname(__file__)) + os.sep,
    os.path.dirname(torch.__file__) + os.sep,
)


class Pass(NamedTuple):
    """The SSIM that a pass computes, and how the site's images are permuted for it."""

    request: Request
    order: tuple[int, ...] = SAME_ORDER


class Passes:
    """A site's passes with both terms, or with SSIM alone."""

    def __init__(self, two_terms: bool) -> None:
        self._two_terms = two_terms
        self._weights = Weights()
        # Training repeats one call, and choosing its plan anew would cost each step some 6 µs.
        self._planned_for: object = None
        self._plan: Plan | None = None
        # One whose terms had separate backward passes, and which therefore holds its gradient.
        self._split_pass: weakref.ref[autograd.Context] | None = None
        self.has_had_backward = False

    def run(self, computed: Pass, x: Tensor, y: Tensor, pixels: Pixels) -> Terms | None:
        """None if no kernel can run it so that the trainer cannot tell."""
        if self._split_pass is not None and self._split_pass() is not None:
            return None  # a trainer that keeps its losses would keep every step's gradient
        if computed.order != SAME_ORDER:
            x, y = _permuted(x, computed.order), _permuted(y, computed.order)
        images = Images(x, y)
        key = computed, self._weights.expected, pixels.layout, x.device
        if key != self._planned_for:
            self._plan = self._plan_for(computed.request, images)
            self._planned_for = key
        if self._plan is None:
            return None
        terms = autograd.run(self._plan, images)
        node: autograd.Context = terms.value.grad_fn
        node.listener = self._note_backward
        return terms

    def _plan_for(self, request: Request, images: Images) -> Plan | None:
        request = request.but(expected=self._weights.expected)
        if self._two_terms:
            request = request.but(two_terms=True, expect_backward=True)
        sides = request.planes(images.y).shape[2:]
        if not images.y.numel() or min(sides) < request.least_side():
            return None
        plan = dispatch.choose(request, images)
        # A backward pass that reads the images again would not let the trainer write to them.
        return plan if isinstance(plan, Plan) and plan.saves_gradient else None

    def _note_backward(self, node: autograd.Context, upstreams: Upstreams) -> None:
        BackwardPasses.note()
        self.has_had_backward = True
        self._weights.note(upstreams)
        if self._two_terms and node.unfinished:
            self._split_pass = weakref.ref(node)


def _permuted(image: Tensor, order: tuple[int, ...]) -> Tensor:
    with_four_axes = image if image.ndim == 4 else image[(None,) * (4 - image.ndim)]
    return with_four_axes.permute(order)


class Site:
    def __init__(self) -> None:
        self.shared_passes = Passes(two_terms=True)
        self.lone_passes = Passes(two_terms=False)
        self.expected: Pass | None = None  # what a call of the other term made of its last call
        self.pixels: Pixels | None = None  # of its latest call, until the other term has had them
        self._request: Request | None = None  # of that call; None for L1
        self._offer: Tensor | None = None
        self._leaf_hook: Any = None

    def note_call(self, request: Request | None, pixels: Pixels) -> None:
        if self._end_offer() is not None:  # so its last guess was wrong
            self.expected = None
        self.pixels = pixels
        self._request = request
        if request is not None and self.expected is not None:
            self.expected = Pass(request)

    def offer(self, term: Tensor, pixels: Pixels) -> None:
        node: autograd.Context = term.grad_fn
        node.has_both_in_use = False
        self._offer = term
        # A leaf outlives its step. If the terms are only logged, another loss is what updates it.
        source = None if self.shared_passes.has_had_backward else pixels.source()
        if source is not None and source.is_leaf and source.requires_grad:
            self._leaf_hook = source.register_hook(BackwardPasses.note)

    def pair_with(self, request: Request | None, pixels: Pixels) -> Tensor | None:
        """Takes the other term's call on the same pixels; gives that term, if it was offered."""
        assert self.pixels is not None
        if request is None:
            assert self._request is not None
            wanted = Pass(self._request)
        else:
            wanted = Pass(request, self.pixels.order_to_match(pixels))
        was_expected = wanted == self.expected
        self.expected = wanted
        self.pixels = None
        term = self._end_offer()
        if term is None or not was_expected:
            return None
        node: autograd.Context = term.grad_fn
        node.has_both_in_use = True
        if not report.has_fused_l1:
            report.joined()
        return term

    def _end_offer(self) -> Tensor | None:
        if self._leaf_hook is not None:
            self._leaf_hook.remove()
            self._leaf_hook = None
        term, self._offer = self._offer, None
        return term


@functools.lru_cache(maxsize=1024)
def _serves_many_places(function_name: str) -> bool:
    is_an_objects_call = function_name in ("forward", "__call__")
    return is_an_objects_call or has_l1_in(function_name) or has_ssim_in(function_name)


def place_of_call() -> Hashable:
    """The trainer's instructions that led to this call, up to one outside any loss function."""
    place = []
    # The two callers are always ours. Python makes an object of each frame that is looked at.
    frame: FrameType | None = sys._getframe(3)
    while frame is not None:
        code = frame.f_code
        if not code.co_filename.startswith(_LIBRARIES):
            place.append((code.co_name, frame.f_lasti))
            if not _serves_many_places(code.co_name):
                break
        frame = frame.f_back
    return tuple(place)
