"""Holds a device's kernels to the torch backend, in float64 on the CPU, on a tiny input."""

from collections.abc import Callable

import torch
from torch import Tensor

from . import reference
from .problem import MAP, MEAN, SAME, KernelError, Kind, Plan, Spec

Planner = Callable[[Tensor, Tensor, Tensor | None, Spec], Plan]
SHAPE = (2, 3, 29, 117)  # more than one CUDA tile each way, and no multiple of one
SPEC = Spec(SAME, MEAN, 1.0, 1e-4, 9e-4, 0.0, 1.0, 0.0, 0.2, 0.8)


def check_kernels(planner: Planner, device: torch.device, kind: Kind) -> tuple[float, float]:
    """The errors of the value and of the gradient (relative L2); KernelError if too large."""
    generator = torch.Generator().manual_seed(0)
    noise = torch.rand(4, *SHAPE, generator=generator, dtype=torch.float32, device="cpu")
    layout = torch.channels_last if kind.interleaved else torch.contiguous_format
    x, y = (
        (image * 255 if dtype == torch.uint8 else image).to(dtype).contiguous(memory_format=layout)
        for image, dtype in ((noise[0], kind.x), ((noise[0] + noise[1]) / 2, kind.y))
    )
    mask = (2 * noise[2, :, :1] - 0.5).clamp(0, 1) if kind.masked else None
    spec = SPEC._replace(reduction=MAP) if kind.is_map else SPEC
    upstream = noise[3] if kind.is_map else noise.new_tensor(4096)  # lest float16 underflow
    images = x.to(device), y.to(device), None if mask is None else mask.to(device)
    plan = planner(*images, spec)
    terms, saved = plan.forward(*images, x.is_floating_point())

    x, y = (image.double() for image in reference.to_float(x, y, None, spec.data_range))
    expected = reference.evaluate(x.requires_grad_(), y, mask, spec)
    errors = [(got.cpu() - wanted).flatten() for got, wanted in zip(terms, expected, strict=True)]
    value_error = torch.cat(errors).abs().max().item()
    gradient_error, allowed = 0.0, 2e-4
    if kind.x.is_floating_point:
        gradient = plan.backward(*images, saved, upstream.to(device), True)
        (wanted,) = torch.autograd.grad(expected.value, x, upstream.double())
        gradient_error = ((gradient.cpu() - wanted).norm() / wanted.norm()).item()
        allowed += torch.finfo(kind.x).eps
    if not (value_error <= 1e-5 and gradient_error <= allowed):
        raise KernelError(
            f"the kernel for {kind} disagrees with the torch backend: the value by "
            f"{value_error:.2g}, the gradient by {gradient_error:.2g}. Please report this, with "
            "the output of `splat-ssim doctor`"
        )
    return value_error, gradient_error
