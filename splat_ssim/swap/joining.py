"""Lets a trainer's L1 and its SSIM share one pass of the kernel, if they get the same pixels.

Whichever call comes first runs the pass, and offers the other term. It cannot know that the other
call will come, so it goes by what followed its site's last call. The other call takes the offer
only if it has the very same pixels. A wrong guess costs time and nothing else.
"""

from __future__ import annotations

import collections
import functools
import os
import sys
import threading
import weakref
from types import FrameType
from typing import Any, Hashable, NamedTuple

import torch
from torch import Tensor

from .. import _torch_versions as versions
from ..backends import autograd, dispatch
from ..backends.plan import Plan
from ..backends.problem import Images
from ..backends.request import MEAN, Request, Upstreams
from . import hooks, timing
from .names import has_l1_in, has_ssim_in
from .pixels import BackwardPasses, Pixels
from .report import report

_LIBRARIES = (
    os.path.dirname(os.path.dirname(__file__)) + os.sep,
    os.path.dirname(torch.__file__) + os.sep,
)
_SAME_ORDER = (0, 1, 2, 3)


class _Pass(NamedTuple):
    """The SSIM that a pass computes, and how the first call's images are permuted for it."""

    request: Request
    order: tuple[int, ...] = _SAME_ORDER


class _Site:
    """A place in the trainer's code that calls L1 or SSIM, and its latest call."""

    def __init__(self) -> None:
        self.pixels: Pixels | None = None  # until a call of the other term has had the same
        self.request: Request | None = None  # None for L1
        self.expected: _Pass | None = None
        self._offer: Tensor | None = None
        self._leaf_hook: Any = None
        # A pass whose terms had separate backward passes, and which therefore holds its gradient.
        self._split_pass: weakref.ref[autograd.Context] | None = None

    def note_call(self, request: Request | None, pixels: Pixels) -> None:
        if self._end_offer() is not None:  # so its last guess was wrong
            self.expected = None
        self.pixels = pixels
        self.request = request
        if request is not None and self.expected is not None:
            self.expected = _Pass(request)

    def may_offer(self) -> bool:
        """Not while a split pass lives: a trainer that keeps its losses would keep them all."""
        return self._split_pass is None or self._split_pass() is None

    def offer(self, term: Tensor) -> None:
        node: autograd.Context = term.grad_fn
        node.has_both_in_use = False
        node.listener = self._note_backward
        self._offer = term
        assert self.pixels is not None
        leaf = None if self.pixels.leaf is None else self.pixels.leaf()
        if leaf is not None:  # it outlives its step, and another loss may be what updates it
            self._leaf_hook = leaf.register_hook(BackwardPasses.note)

    def pair_with(self, request: Request | None, pixels: Pixels) -> Tensor | None:
        """Takes the other term's call on the same pixels; gives that term, if it was offered."""
        assert self.pixels is not None
        if request is None:
            assert self.request is not None
            wanted = _Pass(self.request)
        elif self.pixels.axes == pixels.axes:
            wanted = _Pass(request)
        else:
            wanted = _Pass(request, self.pixels.order_to_match(pixels))
        term = self._end_offer()
        was_expected = wanted == self.expected
        self.expected = wanted
        self.pixels = None
        if term is None or not was_expected or versions.is_checkpointing():
            return None
        node: autograd.Context = term.grad_fn
        node.has_both_in_use = True
        return term

    def _end_offer(self) -> Tensor | None:
        if self._leaf_hook is not None:
            self._leaf_hook.remove()
            self._leaf_hook = None
        term, self._offer = self._offer, None
        return term

    def _note_backward(self, node: autograd.Context, upstreams: Upstreams) -> None:
        BackwardPasses.note()
        if node.unfinished:
            self._split_pass = weakref.ref(node)


class _Thread(threading.local):
    def __init__(self) -> None:
        self.l1_sites: dict[Hashable, _Site] = collections.defaultdict(_Site)
        self.ssim_sites: dict[Hashable, _Site] = collections.defaultdict(_Site)


_thread = _Thread()


def can_share(x: Any, y: Any) -> bool:
    """Whether these are a training step's render and its target, in either order."""
    if type(x) not in versions.PLAIN_TENSORS or type(y) not in versions.PLAIN_TENSORS:
        return False
    if x.requires_grad == y.requires_grad or not torch.is_grad_enabled():
        return False
    if x.dtype is not torch.float32 or y.dtype is not torch.float32 or not 2 <= x.ndim <= 4:
        return False
    if x.shape != y.shape or x.device != y.device or x.layout is not y.layout:
        return False
    return x.layout is torch.strided and not (versions.is_traced(x, y) or versions.is_transformed())


def l1(x: Tensor, y: Tensor) -> Tensor | None:
    """For images that `can_share`: the mean of |x − y| from a shared pass, or None."""
    return _term(None, x, y, _thread.l1_sites, _thread.ssim_sites)


def ssim(request: Request, x: Tensor, y: Tensor) -> Tensor:
    """The request's value, from a shared pass if there can be one."""
    value = None
    is_mean_alone = request.reduction == MEAN and not request.l1_weight
    if is_mean_alone and not hooks.stands_aside() and can_share(x, y):
        value = _term(request, x, y, _thread.ssim_sites, _thread.l1_sites)
    if value is None:
        value = dispatch.evaluate(request, x, y).value
        if value.requires_grad:
            value.register_hook(BackwardPasses.note)
    return value


def _term(
    request: Request | None,
    x: Tensor,
    y: Tensor,
    own_sites: dict[Hashable, _Site],
    other_sites: dict[Hashable, _Site],
) -> Tensor | None:
    if y.requires_grad:
        x, y = y, x
    pixels = Pixels.of(x, y)
    for other in other_sites.values():
        if other.pixels is not None and other.pixels.are_those_of(pixels):
            term = other.pair_with(request, pixels)
            if term is not None:
                report.joined()
            return term

    site = own_sites[_place_of_call()]
    site.note_call(request, pixels)
    if site.expected is None or not site.may_offer():
        return None
    return _run_pass(site, site.expected, x, y)


@functools.lru_cache(maxsize=1024)
def _serves_many_places(function_name: str) -> bool:
    is_an_objects_call = function_name in ("forward", "__call__")
    return is_an_objects_call or has_l1_in(function_name) or has_ssim_in(function_name)


def _place_of_call() -> Hashable:
    """The trainer's instructions that led to this call, up to one outside any loss function."""
    place = []
    frame: FrameType | None = sys._getframe(2)
    while frame is not None:
        code = frame.f_code
        if not code.co_filename.startswith(_LIBRARIES):
            place.append((code.co_name, frame.f_lasti))
            if not _serves_many_places(code.co_name):
                break
        frame = frame.f_back
    return tuple(place)


@functools.lru_cache(maxsize=256)
def _with_two_terms(request: Request) -> Request:
    return request.but(with_terms=True, two_terms=True, expect_backward=True)


def _run_pass(site: _Site, computed: _Pass, x: Tensor, y: Tensor) -> Tensor | None:
    """The term that the site asks for, or None. The other is offered."""
    if versions.is_checkpointing():  # its two runs might guess differently
        return None
    is_l1 = site.request is None
    if is_l1 and report.compare and timing.is_baselines_turn([x, y]):
        return None
    images = Images(_permuted(x, computed.order), _permuted(y, computed.order))
    request = _with_two_terms(computed.request)
    if not x.numel() or min(request.planes(images.y).shape[2:]) < request.least_side():
        return None
    plan = dispatch.choose(request, images)
    # A backward pass that reads the images again would not let the trainer write to them.
    if not (isinstance(plan, Plan) and plan.saves_gradient):
        return None

    value, l1_term, _ = autograd.run(plan, images)
    assert l1_term is not None
    site.offer(value if is_l1 else l1_term)
    return l1_term if is_l1 else value


def _permuted(image: Tensor, order: tuple[int, ...]) -> Tensor:
    if order == _SAME_ORDER:
        return image
    with_four_axes = image if image.ndim == 4 else image[(None,) * (4 - image.ndim)]
    return with_four_axes.permute(order)
