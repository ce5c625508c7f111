"""The window over which SSIM's local statistics are taken."""

from __future__ import annotations

import math
from dataclasses import dataclass

MAX_SIZE = 9999


def _check_not_huge(size: int) -> None:
    if size > MAX_SIZE:
        raise ValueError(f"expected a window of at most {MAX_SIZE} pixels a side, got {size}")


@dataclass(frozen=True)
class Window:
    """SSIM's window and constants. The default is Wang et al.'s.

    Args:
        size: the side in pixels, which must be odd.
        sigma: the Gaussian's standard deviation, in pixels.
        uniform: True uses a box in place of the Gaussian.
        sample_covariance: True scales the variances by n / (n - 1), for n = size².
        k1, k2: C1 = (k1 · data_range)², C2 = (k2 · data_range)².

    A size over 11 runs on the torch backend.

    Example:
        >>> a, b = torch.rand(2, 3, 32, 48)
        >>> box = splat_ssim.Window(3, uniform=True)
        >>> splat_ssim.ssim(a, b, window=box, padding="valid", reduction="none").shape
        torch.Size([3, 30, 46])
    """

    size: int = 11
    sigma: float = 1.5
    uniform: bool = False
    sample_covariance: bool = False
    k1: float = 0.01
    k2: float = 0.03

    def __post_init__(self) -> None:
        if not isinstance(self.size, int) or self.size < 1 or self.size % 2 == 0:
            raise ValueError(f"expected an odd, positive window size, got {self.size!r}")
        _check_not_huge(self.size)
        if self.sample_covariance and self.size == 1:
            raise ValueError("sample covariance needs a window of more than one pixel")
        for name, value in (("sigma", self.sigma), ("k1", self.k1), ("k2", self.k2)):
            if not 0 < value < math.inf:
                raise ValueError(f"expected a positive {name}, got {value!r}")

    def _taps(self) -> tuple[float, ...]:
        """The 1-D weights."""
        if self.uniform:
            return (1 / self.size,) * self.size
        is_standard = (self.size, self.sigma) == (11, 1.5)
        return STANDARD_TAPS if is_standard else gaussian(self.size, self.sigma)

    def _constants(self, data_range: float) -> tuple[float, float]:
        """C1 and C2. Scaling every variance up is the same as scaling C2 down."""
        shrink = 1 - 1 / self.size**2 if self.sample_covariance else 1
        return (self.k1 * data_range) ** 2, (self.k2 * data_range) ** 2 * shrink


def gaussian(size: int, sigma: float) -> tuple[float, ...]:
    _check_not_huge(size)
    weights = [math.exp(-((i - size // 2) ** 2) / (2 * sigma**2)) for i in range(size)]
    total = sum(weights)
    return tuple(weight / total for weight in weights)


STANDARD_TAPS = gaussian(11, 1.5)
