"""Holds a device's kernels to the torch backend, in float64 on the CPU, on a tiny input."""

from __future__ import annotations

from typing import Callable, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from . import reference
from .params import Variant
from .plan import Plan
from .request import MAP, SAME, VALID, GradOutputs, Images, KernelError, Request

SHAPE = (2, 3, 37, 123)  # more than one CUDA tile each way, and no multiple of one
REQUEST = Request(offset=0.0, dssim_weight=0.2, l1_weight=0.8, with_terms=True)
TWO_TERMS_REQUEST = Request(with_terms=True, two_terms=True)
SCALED_GRAD_OUTPUTS = (4096.0, -3000.0)  # of the value and of L1, as large as a loss scale
Planner = Callable[[Request, Images], Plan]


class Errors(NamedTuple):
    value: float
    gradient: float = 0.0  # in relative L2


def _sample(variant: Variant) -> tuple[Images, Tensor]:
    """Images for the variant, on the CPU, and random weights for a map's pixels."""
    generator = torch.Generator().manual_seed(0)
    noise = torch.rand(4, *SHAPE, generator=generator, dtype=torch.float32, device="cpu")
    if torch.uint8 not in (variant.x, variant.y):
        noise[:2, 1, 0, 20:, 95:] += 100  # so that the float64 path is checked too
    layout = torch.channels_last if variant.interleaved else torch.contiguous_format

    def stored(image: Tensor, dtype: torch.dtype) -> Tensor:
        scaled = image * 255 if dtype == torch.uint8 else image
        return scaled.to(dtype).contiguous(memory_format=layout)

    x = stored(1.4 * noise[0] - 0.2 if variant.clamps else noise[0], variant.x)
    y = stored((noise[0] + noise[1]) / 2, variant.y)
    mask = (2 * noise[2, :, :1] - 0.5).clamp(0, 1) if variant.masked else None
    return Images(x, y, mask), noise[3]


def _errors(
    planner: Planner,
    device: torch.device,
    variant: Variant,
    request: Request,
    grad_output_numbers: tuple[float, float],
) -> Errors:
    """Runs one forward and one backward pass."""
    (x, y, mask), weights = _sample(variant)
    images = Images(x.to(device), y.to(device), None if mask is None else mask.to(device))
    plan = planner(request, images)
    terms, saved = plan.forward(images, save=x.is_floating_point())

    a, b = (image.double() for image in reference.to_float(x, y, None, request.data_range))
    expected = reference.loss_terms(request, a, b, mask)
    differences = [
        (got.cpu() - wanted).abs().max()
        for got, wanted in zip(terms, expected)
        if got is not None and wanted is not None
    ]
    value_error = torch.stack(differences).max().item()
    if not x.is_floating_point():
        return Errors(value_error)

    grad_output, l1_grad_output = weights.new_tensor(grad_output_numbers)
    if variant.is_map:
        grad_output = reference.crop(weights, request.margin())
    grad_outputs = GradOutputs(grad_output.to(device))
    if request.two_terms:
        grad_outputs = grad_outputs._replace(l1=l1_grad_output.to(device))
        request = request.but(l1_weight=float(l1_grad_output / grad_output))  # as one term
    gradient = plan.backward(images, saved, grad_outputs, keep=False)
    _, shown = reference.with_clamp_applied(request, a)
    wanted = (shown == a) * gradient_by_formula(request, shown, b, mask, grad_output.double())
    return Errors(value_error, ((gradient.cpu() - wanted).norm() / wanted.norm()).item())


def check_kernels(planner: Planner, device: torch.device, variant: Variant) -> Errors:
    """Returns the largest errors of the variant's kernels. Raises KernelError if one is too large.

    It takes both border rules that trainers use. One pass gets a loss scale, and then a
    grad_output of 1, for which its backward pass returns at once.
    """
    request = TWO_TERMS_REQUEST if variant.saves_signs else REQUEST
    request = request.but(reduction=MAP) if variant.is_map else request
    kernel = "one-pass" if variant.one_pass else "saved-maps"
    request = request.but(clamps=variant.clamps, kernel=kernel)
    errors = [
        _errors(planner, device, variant, request.but(padding=SAME), SCALED_GRAD_OUTPUTS),
        _errors(planner, device, variant, request.but(padding=VALID), (1.0, 0.75)),
    ]
    rounding = torch.finfo(variant.x).eps if variant.x.is_floating_point else 0
    for value, gradient in errors:
        if not (value <= 1e-5 and gradient <= 2e-4 + rounding):
            raise KernelError(
                f"the {kernel} kernel for {variant} disagrees with the torch backend: the value by "
                f"{value:.2g}, the gradient by {gradient:.2g}. Please report this, with the "
                "output of `splat-ssim doctor`"
            )
    return Errors(max(each.value for each in errors), max(each.gradient for each in errors))


def gradient_by_formula(
    request: Request, x: Tensor, y: Tensor, mask: Tensor | None, grad_output: Tensor
) -> Tensor:
    """x's gradient for a mean or a map of float64 [B,C,H,W] images, padded "same" or "valid".

    Autograd is no use here. A first use may come while torch.compile holds its lock and waits for
    the check, and with compiled autograd a backward pass would wait for that lock in turn.
    """
    radius = len(request.taps) // 2

    def blur(image: Tensor, outside: float = 0) -> Tensor:
        return reference.blur(F.pad(image, (radius,) * 4, value=outside), request.taps)

    visible = torch.ones_like(x) if mask is None else mask.double().expand_as(x)
    coverage = blur(visible, outside=1).clamp_min(1e-30)
    mx, my, xx, yy, xy = (blur(visible * f) / coverage for f in (x, y, x * x, y * y, x * y))
    z = mx * mx + my * my + request.c1
    t = xx + yy - mx * mx - my * my + request.c2
    luminance = (2 * mx * my + request.c1) / z
    structure = (2 * (xy - mx * my) + request.c2) / t

    # SSIM's derivatives by the windows' means of x², of x·y and of x.
    by_xx = -luminance * structure / t
    by_xy = 2 * luminance / t
    by_mx = 2 * structure * (my - luminance * mx) / z - 2 * mx * by_xx - my * by_xy

    # Under "valid", the windows in the margin have no weight.
    margin = request.margin()
    window_weight = reference.crop(visible, margin)
    if request.reduction == MAP:
        window_weight = grad_output * (window_weight > 0)
        l1_weight = F.pad(window_weight, (margin,) * 4)
    else:
        window_weight = grad_output * window_weight / window_weight.sum()
        l1_weight = grad_output * visible / visible.sum()
    share = F.pad(window_weight, (margin,) * 4) / coverage
    of_ssim = blur(share * by_mx) + 2 * x * blur(share * by_xx) + y * blur(share * by_xy)
    of_l1 = l1_weight * (x - y).sign()
    return -request.dssim_weight * visible * of_ssim + request.l1_weight * of_l1
