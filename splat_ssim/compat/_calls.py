"""Calls with settings that the public options do not offer."""

from torch import Tensor

from .._options import PADDINGS, check_pair, check_size
from ..backends import Call
from ..backends.problem import Spec


def similarity_call(
    x: Tensor,
    y: Tensor,
    padding: str,
    reduction: int,
    constants: tuple[float, float],
    taps: tuple[float, ...] | None = None,
    data_range: float = 1.0,
    eps: float = 0.0,
) -> Call:
    """SSIM of [B,C,H,W] images or [B,C,D,H,W] volumes, with C1 and C2 as given."""
    check_pair(x, y)
    c1, c2 = map(float, constants)
    spec = Spec(
        PADDINGS[padding], reduction, 1.0, c1, c2, float(eps), float(data_range), 1.0, -1.0, 0.0
    )
    return Call(x, y, None, spec, "auto", taps)


def check_call(call: Call, axes: int) -> Call:
    if call.x.ndim != axes + 2:
        layout = "[B,C,H,W]" if axes == 2 else "[B,C,D,H,W]"
        raise ValueError(f"expected {layout} tensors, got shape {list(call.x.shape)}")
    check_size(call.x.shape, call.spec.padding, call.radius)
    return call


def check_padding(padding: str) -> None:
    if padding not in ("same", "valid"):
        raise ValueError(f"expected padding 'same' or 'valid', got {padding!r}")
