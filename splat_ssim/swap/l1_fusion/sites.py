"""A site is a place in the trainer's code that calls L1 or SSIM. It learns from its calls."""

from __future__ import annotations

import functools
import os
import sys
import weakref
from types import FrameType
from typing import Hashable

import torch
from torch import Tensor

from ...backends.request import Request
from ..names import has_l1_in, has_ssim_in
from ..reporting.messages import report
from . import terms
from .passes import Pass, PassesOfSite, RunningPass, permuted
from .same_pixels import BackwardPasses, Pixels

_LIBRARIES = (
    os.path.dirname(os.path.dirname(os.path.dirname(__file__))) + os.sep,
    os.path.dirname(torch.__file__) + os.sep,
)


class _PendingTerm:
    """The term that a shared pass has computed for a call that is still to come.

    The other term's node holds it. So it lives no longer than the trainer's own graph does.
    """

    def __init__(self, term: Tensor, running: RunningPass) -> None:
        self.term = term
        self.running = running


class Site:
    def __init__(self) -> None:
        self.shared_passes = PassesOfSite(two_terms=True)
        self.lone_passes = PassesOfSite(two_terms=False)
        self.pixels: Pixels | None = None  # These are its latest call's, until they are paired.
        self._request: Request | None = None  # This is that call's, or None for L1.
        self._expected: Pass | None = None  # The other term's call asked for this the last time.
        self._pending: weakref.ref[_PendingTerm] | None = None
        self._drops_its_term = False
        self._backward_passes = BackwardPasses.count

    def note_call(self, request: Request | None, pixels: Pixels) -> Pass | None:
        """Takes a call that may be the first of a pair. Gives the shared pass to run, if any."""
        if self._pending is not None:  # The second call has not come.
            self._pending = self._expected = None
        self.pixels = pixels
        self._request = request
        has_seen_backward = self._backward_passes != BackwardPasses.count
        self._backward_passes = BackwardPasses.count
        # A leaf outlives its step. If we see no backward pass, we cannot tell when it is updated.
        if self._expected is None or self._drops_its_term:
            return None
        if pixels.is_of_a_leaf and not has_seen_backward:
            return None
        if request is not None:
            self._expected = Pass(request)
        return self._expected

    def hand_out_first(self, first: Tensor, second: Tensor, running: RunningPass) -> Tensor:
        pending = _PendingTerm(second, running)
        self._pending = weakref.ref(pending)
        first = terms.with_own_node(first)
        first.grad_fn.metadata["splat_ssim"] = pending  # type: ignore[union-attr]
        return first

    def pair_with(self, request: Request | None, render: Tensor, pixels: Pixels) -> Tensor | None:
        """Takes the other term's call on the same pixels. Gives that term, if it is pending."""
        assert self.pixels is not None
        order = self.pixels.order_to_match(pixels)
        if request is None:
            assert self._request is not None
            wanted = Pass(self._request)
        else:
            wanted = Pass(request, order)
        was_expected = wanted == self._expected
        reference, self._pending = self._pending, None
        self._expected = wanted
        self.pixels = None
        if reference is None or not was_expected:
            return None
        pending = reference()
        if pending is None:  # The trainer only logs the first term, so sharing gains nothing.
            self._drops_its_term = True
            return None

        report.note_fusion()
        first_render = pending.running.take_second_term()
        if first_render is render:
            return terms.with_own_node(pending.term)
        shape = render.shape

        def as_second(gradient: Tensor) -> Tensor:
            """If SSIM came second, the pass has had its axes already."""
            return (gradient if request else permuted(gradient, order)).reshape(shape)

        source = pixels.source()
        views = [view for view in (first_render, render) if view is not source and view is not None]
        return terms.tied_to_second_view(pending.term, render, terms.Views(views, as_second))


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
