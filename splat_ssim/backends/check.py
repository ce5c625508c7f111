"""Holds a device's kernels to the torch backend, in float64 on the CPU, on a tiny input."""

from collections.abc import Callable

import torch
from torch import Tensor

from . import reference
from .problem import MEAN, SAME, KernelError, Spec, Terms

Run = Callable[[Tensor, Tensor, Tensor | None, Spec], tuple[Terms, Tensor | None]]
SHAPE = (2, 3, 37, 125)  # more than one CUDA tile each way, and no multiple of one
SPEC = Spec(SAME, MEAN, 1.0, 1e-4, 9e-4, 0.0, 1.0, 0.0, 0.2, 0.8)
UPSTREAM = 4096.0  # keeps a float16 gradient from underflowing


def check_kernels(
    run: Run,
    device: torch.device,
    x_type: torch.dtype,
    y_type: torch.dtype,
    masked: bool,
    interleaved: bool,
) -> tuple[float, float]:
    """The errors of the value and of the gradient (relative L2); KernelError if too large.

    `run` gives the terms, and UPSTREAM times the gradient for x unless x is bytes.
    """
    generator = torch.Generator().manual_seed(0)
    noise = torch.rand(3, *SHAPE, generator=generator, dtype=torch.float32, device="cpu")
    layout = torch.channels_last if interleaved else torch.contiguous_format
    x, y = (
        (image * 255 if dtype == torch.uint8 else image).to(dtype).contiguous(memory_format=layout)
        for image, dtype in ((noise[0], x_type), ((noise[0] + noise[1]) / 2, y_type))
    )
    mask = (2 * noise[2, :, :1] - 0.5).clamp(0, 1) if masked else None
    terms, gradient = run(
        x.to(device), y.to(device), mask if mask is None else mask.to(device), SPEC
    )

    x, y = (image.double() for image in reference.to_float(x, y, None, SPEC.data_range))
    expected = reference.evaluate(x.requires_grad_(), y, mask, SPEC)
    value_error = (torch.stack(terms).cpu() - torch.stack(expected)).abs().max().item()
    gradient_error, allowed = 0.0, 2e-4
    if gradient is not None:
        (wanted,) = torch.autograd.grad(expected.value * UPSTREAM, x)
        gradient_error = ((gradient.cpu() - wanted).norm() / wanted.norm()).item()
        allowed += torch.finfo(x_type).eps
    if not (value_error <= 1e-5 and gradient_error <= allowed):
        raise KernelError(
            f"the kernel for {x_type} and {y_type} disagrees with the torch backend: the value by "
            f"{value_error:.2g}, the gradient by {gradient_error:.2g}. Please report this, with "
            "the output of `splat-ssim doctor`"
        )
    return value_error, gradient_error
