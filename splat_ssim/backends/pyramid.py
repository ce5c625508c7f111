"""One step down MS-SSIM's pyramid: a scale's term, and the images at half the size."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from . import Call, eager_plan, evaluate, kernel_order, native, needs_operators, reference
from .cpu import CpuPlan
from .problem import MAP, Packer, Spec, Terms


def _halve(image: Tensor, pad_odd: bool) -> Tensor:
    if not pad_odd:
        return F.avg_pool2d(image, 2)
    pool = F.avg_pool2d if image.ndim == 4 else F.avg_pool3d
    return pool(image, 2, padding=[side % 2 for side in image.shape[2:]])


def _halved(call: Call, pad_odd: bool) -> Call:
    """The 2×2 means of what is visible."""
    x, y = reference.to_float(call.x, call.y, call.mask, call.spec.data_range)
    if call.mask is None:
        return call._replace(x=_halve(x, pad_odd), y=_halve(y, pad_odd))
    weight = call.mask.to(x.dtype)
    mask = _halve(weight, pad_odd)
    share = mask.masked_fill(mask == 0, 1)
    x, y = _halve(weight * x, pad_odd) / share, _halve(weight * y, pad_odd) / share
    return call._replace(x=x, y=y, mask=mask)


def _halve_on_cpu(image: Tensor, spec: Spec, pad_odd: bool) -> Tensor:
    sides = [(side + pad_odd) // 2 for side in image.shape[2:]]
    half = image.new_empty(*image.shape[:2], *sides, dtype=torch.float32)
    packer = Packer(image, image, None, spec._replace(reduction=MAP))
    native.call("pyramid_halve", packer.pack(image, image, None, Terms(half, half, half)), pad_odd)
    return half


class _CpuStep(torch.autograd.Function):
    """One node for the term and the pooling, so that their gradients for x meet in one pass."""

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, y: Tensor, spec: Spec, pad_odd: bool, save: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        terms, ctx.spare = CpuPlan(x, y, None, spec).forward(x, y, None, save)
        ctx.spec, ctx.pad_odd = spec, pad_odd
        ctx.save_for_backward(x, y)
        half_x, half_y = _halve_on_cpu(x, spec, pad_odd), _halve_on_cpu(y, spec, pad_odd)
        ctx.mark_non_differentiable(half_y)
        return terms.value, half_x, half_y

    @staticmethod
    def backward(ctx: Any, upstream: Tensor, coarse: Tensor, _: Tensor) -> tuple[Any, ...]:
        x, y = ctx.saved_tensors
        gradient, ctx.spare = ctx.spare, None
        if torch.is_grad_enabled():  # second derivatives come from the reference
            outputs = reference.evaluate(x, y, None, ctx.spec).value, _halve(x.float(), ctx.pad_odd)
            (gradient,) = torch.autograd.grad(outputs, x, (upstream, coarse), create_graph=True)
            return gradient, None, None, None, None
        if gradient is None:
            gradient = CpuPlan(x, y, None, ctx.spec).forward(x, y, None, True)[1]
        problem = Packer(x, coarse, None, ctx.spec).pack(x, coarse, None, None, upstream, gradient)
        native.call("pyramid_spread", problem, ctx.pad_odd)
        return gradient.to(x.dtype), None, None, None, None


def descend(call: Call, pad_odd: bool) -> tuple[Tensor, Call]:
    """The call's value, and the call for the next scale.

    An odd side loses its last row or column; with `pad_odd` it gains a first one of zeros.
    """
    x, y = kernel_order(call)
    plain = call.mask is None and not y.requires_grad and not needs_operators(x, y)
    if plain and isinstance(eager_plan(call), CpuPlan):
        save = x.requires_grad and torch.is_grad_enabled()
        value, x, y = _CpuStep.apply(x, y, call.spec, pad_odd, save)
        return value, call._replace(x=x, y=y)
    return evaluate(call).value, _halved(call, pad_odd)
