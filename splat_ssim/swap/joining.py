"""Lets a trainer's L1 and its SSIM share one pass of the kernel, if they get the same pixels.

Whichever call comes first runs the pass, and offers the other term. It cannot know that the other
call will come, so it goes by what followed its site's last call. The other call takes the offer
only if it has the very same pixels. A wrong guess costs time and nothing else.
"""

from __future__ import annotations

import collections
import threading
from typing import Any, Dict, Hashable

import torch
from torch import Tensor

from .. import _torch_versions as versions
from ..backends import dispatch
from ..backends.request import MEAN, Request
from . import hooks, timing
from .pixels import Pixels
from .report import report
from .sites import Pass, Site, place_of_call

Sites = Dict[Hashable, Site]


class _Thread(threading.local):
    def __init__(self) -> None:
        self.l1_sites: Sites = collections.defaultdict(Site)
        self.ssim_sites: Sites = collections.defaultdict(Site)


_thread = _Thread()


def can_share(x: Any, y: Any) -> bool:
    """Whether a call with these arguments may share a pass."""
    are_tensors = type(x) in versions.PLAIN_TENSORS and type(y) in versions.PLAIN_TENSORS
    return are_tensors and _are_render_and_target(x, y) and _is_ordinary_call(x, y)


def _are_render_and_target(x: Tensor, y: Tensor) -> bool:
    """Of a training step, in either order."""
    if x.requires_grad == y.requires_grad or not torch.is_grad_enabled():
        return False
    if x.dtype is not torch.float32 or y.dtype is not torch.float32:
        return False
    shape = x.shape
    return shape == y.shape and 2 <= len(shape) <= 4 and x.device == y.device


def _is_ordinary_call(x: Tensor, y: Tensor) -> bool:
    if x.layout is not torch.strided or y.layout is not torch.strided or hooks.is_unswapped():
        return False
    # A checkpoint's two runs must be alike, and they might guess differently.
    return not (
        versions.is_traced(x, y) or versions.is_transformed() or versions.is_checkpointing()
    )


def l1(x: Tensor, y: Tensor) -> Tensor | None:
    """For images that `can_share`: the mean of |x − y| from a shared pass, or None."""
    if y.requires_grad:
        x, y = y, x
    pixels = Pixels(x, y)
    earlier = _site_that_had(pixels, _thread.ssim_sites)
    if earlier is not None:
        return earlier.pair_with(None, pixels)

    site = _thread.l1_sites[place_of_call()]
    site.note_call(None, pixels)
    if site.expected is None or (report.compare and timing.is_baselines_turn([x, y])):
        return None
    terms = site.shared_passes.run(site.expected, x, y, pixels)
    if terms is None:
        return None
    site.offer(terms.value, pixels)
    return terms.l1


def ssim(request: Request, x: Tensor, y: Tensor) -> Tensor:
    """The request's value, from a shared pass if there can be one."""
    if not _is_ordinary_call(x, y):
        return dispatch.evaluate(request, x, y).value
    return ordinary_ssim(request, x, y)


def ordinary_ssim(request: Request, x: Tensor, y: Tensor) -> Tensor:
    """`ssim`, for a caller who has found that no tracer, transform or checkpoint sees the call."""
    value = None
    if request.reduction == MEAN and not request.l1_weight and _are_render_and_target(x, y):
        render, target = (y, x) if y.requires_grad else (x, y)
        value = _ssim_in_training(request, render, target)
    return dispatch.evaluate(request, x, y).value if value is None else value


def l1_and_ssim(request: Request, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """For a request with two terms. Both are asked for, so only their weights are guessed."""
    report.has_fused_l1 = True
    terms = None
    if x.requires_grad and can_share(x, y):
        site = _thread.ssim_sites[place_of_call()]
        terms = site.shared_passes.run(Pass(request), x, y, Pixels(x, y))
    if terms is not None:  # the original is one node too, whose first backward pass frees all
        node: Any = terms.value.grad_fn
        node.has_both_in_use = False
    value, l1, _ = terms or dispatch.evaluate(request, x, y)
    assert l1 is not None
    return l1, value


def _ssim_in_training(request: Request, x: Tensor, y: Tensor) -> Tensor | None:
    pixels = Pixels(x, y)
    earlier = _site_that_had(pixels, _thread.l1_sites)
    offered = None if earlier is None else earlier.pair_with(request, pixels)
    if offered is not None:
        return offered

    site = _thread.ssim_sites[place_of_call()]
    if earlier is None:
        site.note_call(request, pixels)
        if site.expected is not None:
            terms = site.shared_passes.run(site.expected, x, y, pixels)
            if terms is not None and terms.l1 is not None:
                site.offer(terms.l1, pixels)
                return terms.value
    terms = site.lone_passes.run(Pass(request), x, y, pixels)
    return None if terms is None else terms.value


def _site_that_had(pixels: Pixels, sites: Sites) -> Site | None:
    for site in sites.values():
        if site.pixels is not None and site.pixels.are_those_of(pixels):
            return site
    return None
