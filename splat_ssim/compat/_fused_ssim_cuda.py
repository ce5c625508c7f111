"""In place of fused-ssim's native module, which some trainers call from their own Function.

The three tensors that its forward pass hands to its backward pass are not ours: we put what we
saved in the first, and leave the other two empty.
"""

from __future__ import annotations

from torch import Tensor

from ..backends import reference
from ..backends.dispatch import choose, compute
from ..backends.plan import Plan, with_memory
from ..backends.request import MAP, GradOutputs, Images, Request

__all__ = ["fusedssim", "fusedssim_backward"]


def _request(C1: float, C2: float) -> Request:
    return Request(reduction=MAP, c1=float(C1), c2=float(C2))


def fusedssim(
    C1: float, C2: float, img1: Tensor, img2: Tensor, train: bool = True
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    request, images = _request(C1, C2), Images(img1.detach(), img2.detach())
    plan, saved = choose(request, images), None
    if isinstance(plan, Plan):
        terms, saved = plan.forward(images, save=train)
    else:
        terms = compute(request, images.x, images.y)
    first = img1.new_empty(0) if saved is None else saved
    return terms.value, first, img1.new_empty(0), img1.new_empty(0)


def fusedssim_backward(
    C1: float, C2: float, img1: Tensor, img2: Tensor, dL_dmap: Tensor, *saved: Tensor
) -> Tensor:
    request, images = _request(C1, C2), Images(img1.detach(), img2.detach())
    plan = choose(request, images)
    if isinstance(plan, Plan):
        ours = saved[0] if saved[0].numel() else None
        return plan.backward(images, ours, GradOutputs(with_memory(dL_dmap.float())), keep=True)
    images.x.requires_grad_()
    gradient, _ = reference.gradients(
        request, images, GradOutputs(dL_dmap), for_x=True, for_y=False
    )
    assert gradient is not None
    return gradient
