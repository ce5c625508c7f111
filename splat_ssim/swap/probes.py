"""Compares a library's function with ours on test images, because we cannot read native code."""

from __future__ import annotations

from typing import Any, Mapping, NamedTuple, Sequence

import torch
from torch import Tensor

from ..functional import ssim
from .calls import Score, probing, wants_gradient
from .reporting import Refused

# These are twice what float32's own rounding comes to on the probes. A sigma of 1.51 fails.
VALUE_TOLERANCE, GRADIENT_TOLERANCE = 5e-5, 1e-3
# Bands of rows get these gains: dark ones show C1 and C2, and the last is outside the range.
GAINS = (0.02, 0.3, 1.0, -2.0)


class Verdict(NamedTuple):
    pixels: int  # of the images on which it was reached
    refusal: str = ""
    detaches_second: bool = False  # fused-ssim gives its second image no gradient.
    options: dict[str, object] | None = None  # With these, our `ssim` gives the same.


def _run(function: Score, pair: Sequence[Tensor], wanted: Sequence[bool]) -> tuple[Any, Any]:
    """The function's values, and the images' gradients."""
    images = [image.clone().requires_grad_(flag) for image, flag in zip(pair, wanted)]
    result = function(*images)
    values = list(result) if type(result) is tuple else [result]
    total = sum(value.sum() * weight for weight, value in enumerate(values, start=1))
    if total.requires_grad:
        total.backward(inputs=[image for image in images if image.requires_grad])
    return [value.detach() for value in values], [image.grad for image in images]


def _is_close(theirs: Tensor, ours: Tensor) -> bool:
    is_alike = theirs.shape == ours.shape and theirs.dtype == ours.dtype
    return is_alike and bool((theirs - ours).abs().mean() <= VALUE_TOLERANCE)


def _compare(theirs: Score, ours: Score, x: Tensor, y: Tensor, white: float) -> Verdict:
    """The trainer's own images would not do, because any SSIM of a black first render is near 0."""
    generator = torch.Generator().manual_seed(0)
    noise = torch.rand((2, *x.shape), generator=generator, dtype=torch.float32, device="cpu")
    a, b = white * noise.to(x.device)
    bands = [GAINS[len(GAINS) * row // x.shape[-2]] for row in range(x.shape[-2])]
    gains = a.new_tensor(bands)[:, None]
    alike = gains * a, gains * (0.6 * a + 0.4 * b)
    opposed = a, white - a  # Their SSIM is negative.

    wanted = wants_gradient(x), wants_gradient(y)
    values, gradients = _run(theirs, alike, wanted)
    our_values, our_gradients = _run(ours, alike, wanted)
    values += _run(theirs, opposed, (False, False))[0]
    our_values += _run(ours, opposed, (False, False))[0]
    if len(values) != len(our_values) or not all(map(_is_close, values, our_values)):
        raise Refused("its value differs from ours on test images")
    detaches_second = wanted[1] and gradients[1] is None
    for got, own in list(zip(gradients, our_gradients))[: 1 if detaches_second else 2]:
        if (
            got is not own
            and not (gains * (got - own)).norm() <= GRADIENT_TOLERANCE * (gains * own).norm()
        ):
            raise Refused("its gradient differs from ours on test images")

    for padding in ("same", "valid", "reflect") if min(x.shape[-2:]) >= 11 else ():
        options: Any = {"padding": padding, "data_range": white}
        if abs(ssim(*alike, channel_axis=-3, **options) - values[0].mean()) < 1e-5:
            return Verdict(x.numel(), "", detaches_second, options)
    return Verdict(x.numel(), "", detaches_second)


def compare(
    theirs: Score, ours: Score, x: Tensor, y: Tensor, options: Mapping[str, Any]
) -> Verdict:
    """For calls on images like x and y, with these other arguments."""
    size = options.get("win_size", options.get("window_size", 11))
    if (size if options.get("win") is None else options["win"].shape[-1]) > 11:
        return Verdict(x.numel(), "the kernels have windows of up to 11 taps")
    if not options.get("train", True) and wants_gradient(x, y):
        # No probe may ask for it: fused-ssim's backward would read maps that were never saved.
        return Verdict(x.numel(), "a gradient is wanted, with train=False")
    try:
        with probing():
            white = float(options.get("data_range", options.get("max_val")) or 1)
            return _compare(theirs, ours, x, y, white)
    except Refused as refusal:
        return Verdict(x.numel(), str(refusal))
    except Exception as error:
        cause = f"{type(error).__name__}: {error}".splitlines()[0][:120]
        return Verdict(x.numel(), f"it could not be compared with ours ({cause})")
