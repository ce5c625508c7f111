"""`fused_ssim_cuda`, fused-ssim's native module, which some trainers call from their own Function.

The three tensors that its forward pass hands to its backward pass are not ours: we put what we
saved in the first, and leave the other two empty.
"""

from __future__ import annotations

from types import ModuleType
from typing import Any, Iterable

import torch
from torch import Tensor

from ...backends import reference
from ...backends.dispatch import choose, evaluate
from ...backends.plan import Plan, with_memory
from ...backends.problem import Images
from ...backends.request import MAP, Request, Upstreams
from .. import hooks, timing
from ..calls import Call
from ..report import KERNEL, THEIRS, report
from .conventions import Convention, Result
from .routing import ProbingRouter


def _request(C1: float, C2: float) -> Request:
    return Request(reduction=MAP, c1=float(C1), c2=float(C2))


def _note_backward() -> None:
    """The caller's own Function holds our result, so no hook on that can tell of its backward."""
    if report.compare:
        timing.comparison().iterations.note_backward()


def fusedssim(
    C1: float, C2: float, img1: Tensor, img2: Tensor, train: bool = True
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    request, images = _request(C1, C2), Images(img1.detach(), img2.detach())
    plan, saved = choose(request, images), None
    if isinstance(plan, Plan):
        terms, saved = plan.forward(images, save=train)
    else:
        terms = evaluate(request, images.x, images.y)
    first = img1.new_empty(0) if saved is None else saved
    return terms.value, first, img1.new_empty(0), img1.new_empty(0)


def fusedssim_backward(
    C1: float, C2: float, img1: Tensor, img2: Tensor, dL_dmap: Tensor, *saved: Tensor
) -> Tensor:
    _note_backward()
    request, images = _request(C1, C2), Images(img1.detach(), img2.detach())
    plan = choose(request, images)
    if isinstance(plan, Plan):
        ours = saved[0] if saved[0].numel() else None
        return plan.backward(images, ours, Upstreams(with_memory(dL_dmap.float())), keep=True)
    images.x.requires_grad_()
    gradient, _ = reference.gradients(request, images, Upstreams(dL_dmap), for_x=True, for_y=False)
    assert gradient is not None
    return gradient


class _Router(ProbingRouter):
    def candidates(
        self, probe: Tensor, result: Result, settings: dict[str, Any]
    ) -> Iterable[Convention]:
        return [Convention("the SSIM map", _request(settings["C1"], settings["C2"]))]


def adopt(module: ModuleType) -> None:
    """Wraps an installed one. Its pair of functions is proven as one function with a gradient."""
    if not (hasattr(module, "fusedssim") and hasattr(module, "fusedssim_backward")):
        return
    forward, backward = module.fusedssim, module.fusedssim_backward

    class Pair(torch.autograd.Function):
        @staticmethod
        def forward(ctx: Any, x: Tensor, y: Tensor, C1: float, C2: float) -> Tensor:
            value, *ctx.saved = forward(C1, C2, x, y, True)
            ctx.arguments = (C1, C2, x.detach(), y.detach())
            return value

        @staticmethod
        def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None, None]:
            return backward(*ctx.arguments, upstream.contiguous(), *ctx.saved), None, None, None

    router = _Router(lambda x, y, C1, C2: Pair.apply(x, y, C1, C2))
    router.name = f"{module.__name__}.fusedssim"

    def takes_kernel(C1: float, C2: float, x: Tensor, y: Tensor, train: bool) -> bool:
        with torch.enable_grad():  # the caller's Function has turned it off
            call = Call((x.detach().requires_grad_(train), y.detach(), C1, C2), {})
            if not router.has_route_for(call):
                return False
        return not (report.compare and train and timing.is_baselines_turn([x, y]))

    def forward_wrapper(*args: Any, **kwargs: Any) -> object:
        if hooks.is_unswapped():
            return forward(*args, **kwargs)
        kinds = float, float, Tensor, Tensor, bool
        if len(args) != len(kinds) or kwargs or not all(map(isinstance, args, kinds)):
            report.left_alone(router.name, "it is not given fused-ssim's arguments")
        elif takes_kernel(*args):
            report.count(KERNEL, wants_gradient=args[4])
            return fusedssim(*args)
        report.count(THEIRS, any(each.requires_grad for each in Call(args, kwargs).tensors))
        return forward(*args, **kwargs)

    def backward_wrapper(*args: Any, **kwargs: Any) -> object:
        # Of the three saved tensors, which come last, ours leaves the last one empty.
        is_ours = len(args) == 8 and isinstance(args[7], Tensor) and not args[7].numel()
        if is_ours:
            return fusedssim_backward(*args)
        _note_backward()
        return backward(*args, **kwargs)

    vars(forward_wrapper).update(__wrapped__=forward)
    vars(backward_wrapper).update(__wrapped__=backward)
    vars(module).update(fusedssim=forward_wrapper, fusedssim_backward=backward_wrapper)
