"""The kernels' autograd rules for eager calls.

These go round the registered operators, whose dispatch costs more than all the rest of our Python.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from . import reference
from .devices import plan_for
from .plan import Plan, needs_torch, with_memory
from .request import GradOutputs, Images, Terms

Context = Any  # torch's `ctx`, which takes any attribute


def _gradients(ctx: Context, grad_outputs: GradOutputs) -> tuple[Tensor | None, Tensor | None]:
    """x's gradient, and y's if it wants one."""
    plan, saved = ctx.plan, ctx.saved
    ctx.saved = None
    for_y = ctx.needs_input_grad[1]
    if needs_torch(grad_outputs):
        return reference.gradients(
            plan.request, Images(*ctx.saved_tensors), grad_outputs, True, for_y
        )

    grad_outputs = GradOutputs(with_memory(grad_outputs.value), with_memory(grad_outputs.l1))
    if saved is not None and not ctx.needs_images:
        # This reads no image, so the trainer may have used their buffers again meanwhile.
        return plan.finish(saved, None, grad_outputs, keep=False), None

    images = Images(*ctx.saved_tensors)
    if images.strides() != plan.strides:  # a saved-tensor hook has moved them
        plan, saved = plan_for(plan.request, images), None
    dx = plan.backward(images, saved, grad_outputs, keep=False)
    if not for_y:
        return dx, None
    swapped = images.swapped()
    return dx, plan_for(plan.request, swapped).backward(swapped, None, grad_outputs, keep=False)


class FusedLoss(torch.autograd.Function):
    """The value; or for a request `with_terms`, the value, L1 and SSIM.

    SSIM is detached, and so is L1 unless the request has `two_terms`.
    """

    @staticmethod
    def forward(
        ctx: Context, x: Tensor, y: Tensor, mask: Tensor | None, plan: Plan
    ) -> Tensor | tuple[Tensor, Tensor, Tensor]:
        # What the plan saves is kept off save_for_backward, so that backward can give it away as
        # the gradient, which autograd would otherwise copy. A second backward starts from scratch.
        request = plan.request
        (value, l1, ssim), ctx.saved = plan.forward(
            Images(x, y, mask), save=request.expect_backward
        )
        ctx.plan = plan
        ctx.needs_images = not plan.saves_gradient or mask is not None or y.requires_grad
        ctx.save_for_backward(x, y, mask)
        if l1 is None or ssim is None:
            return value
        ctx.mark_non_differentiable(*([ssim] if request.two_terms else [l1, ssim]))
        ctx.set_materialize_grads(False)  # zeros for an unused output would cost a launch
        return value, l1, ssim

    @staticmethod
    def backward(
        ctx: Context, grad_output: Tensor | None, l1_grad_output: Tensor | None = None, *_: None
    ) -> tuple[Tensor | None, ...]:
        if grad_output is None and l1_grad_output is None:
            return None, None, None, None
        dx, dy = _gradients(ctx, GradOutputs(grad_output, l1_grad_output))
        return dx, dy, None, None


def run(plan: Plan, images: Images) -> Terms:
    """For images in `kernel_order`: if either wants a gradient, x does."""
    if not (images.x.requires_grad and torch.is_grad_enabled()):
        return plan.forward(images, save=False)[0]
    result = FusedLoss.apply(images.x, images.y, images.mask, plan)
    return Terms(*result) if isinstance(result, tuple) else Terms(result)
