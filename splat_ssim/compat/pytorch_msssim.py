"""In place of the package `pytorch_msssim`. As there, `data_range` defaults to 255."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from operator import index

import torch
from torch import Tensor, nn

from .._images import check_pair
from .._torch_versions import entry_point
from ..backends import reference
from ..backends.composite import multiscale
from ..backends.dispatch import compute
from ..backends.request import MEAN, PER_IMAGE, PER_PLANE, VALID, Request
from ..multiscale import WEIGHTS
from ..window import STANDARD_TAPS, Window, gaussian
from ._convolutions import plane_means

__all__ = ["MS_SSIM", "SSIM", "ms_ssim", "ssim"]


def _squeezed(X: Tensor, Y: Tensor) -> tuple[Tensor, Tensor]:
    check_pair(X, Y)
    shape = [*X.shape[:2], *(side for side in X.shape[2:] if side != 1)]
    if len(shape) not in (4, 5):
        raise ValueError(f"expected [B,C,H,W] or [B,C,D,H,W] tensors, got shape {list(X.shape)}")
    return (X, Y) if len(shape) == X.ndim else (X.reshape(shape), Y.reshape(shape))


def _taps_of(window: Tensor) -> tuple[float, ...] | None:
    """None unless all channels have the same fixed weights, and those sum to 1."""
    if window.shape[-1] % 2 == 0:
        raise ValueError(f"expected a window of odd size, got shape {list(window.shape)}")
    if window.requires_grad:
        return None
    first, *others = window.reshape(-1, window.shape[-1]).tolist()
    if any(row != first for row in others) or abs(sum(first) - 1) > 1e-6:
        return None
    is_standard = len(first) == 11 and all(abs(a - b) < 1e-7 for a, b in zip(first, STANDARD_TAPS))
    return STANDARD_TAPS if is_standard else tuple(tap / sum(first) for tap in first)


def _request(
    X: Tensor,
    data_range: float | Tensor,
    win_size: int,
    win_sigma: float,
    win: Tensor | None,
    K: Sequence[float],
    reduction: int,
    halvings: int = 0,
) -> Request | None:
    """None for what only `plane_means` can do."""
    taps = Window(index(win_size), win_sigma)._taps() if win is None else _taps_of(win)
    if taps is None or isinstance(data_range, Tensor) or not data_range > 0:
        return None
    shape = list(X.shape)
    backend = "auto"
    if min(shape[2:]) <= (len(taps) - 1) * 2**halvings:
        warnings.warn(
            f"an axis of {shape} gets shorter than the window and is not blurred", stacklevel=3
        )
        backend = "torch"  # no other can skip an axis
    return Request(
        padding=VALID,
        reduction=reduction,
        c1=float(K[0] * data_range) ** 2,
        c2=float(K[1] * data_range) ** 2,
        data_range=float(data_range),
        taps=taps,
        backend=backend,
    )


def _window(win: Tensor | None, size: int, sigma: float) -> Tensor:
    return torch.tensor(gaussian(size, sigma), dtype=torch.float64) if win is None else win


@entry_point
def ssim(
    X: Tensor,
    Y: Tensor,
    data_range: float = 255,
    size_average: bool = True,
    win_size: int = 11,
    win_sigma: float = 1.5,
    win: Tensor | None = None,
    K: Sequence[float] = (0.01, 0.03),
    nonnegative_ssim: bool = False,
) -> Tensor:
    """SSIM over the windows that lie wholly inside the image.

    Args:
        X, Y: [B,C,H,W] images, or [B,C,D,H,W] volumes.
        data_range: the value of white.
        size_average: True for the mean, and False for one value an image.
        win_size, win_sigma: of the Gaussian window.
        win: the window's 1-D weights, in place of those two.
        K: SSIM's k1 and k2.
        nonnegative_ssim: raise each channel's score to 0 if it is below.

    Example:
        >>> from splat_ssim.compat.pytorch_msssim import ssim
        >>> image = torch.rand(1, 3, 32, 48)
        >>> ssim(image, image, data_range=1.0)
        tensor(1.)
    """
    reduction = MEAN if size_average else PER_IMAGE
    if nonnegative_ssim:
        reduction = PER_PLANE
    X, Y = _squeezed(X, Y)
    request = _request(X, data_range, win_size, win_sigma, win, K, reduction)
    if request is None:
        scores = plane_means(X, Y, data_range, _window(win, win_size, win_sigma), K)[0]
    else:
        scores = compute(request, X, Y).value
    if nonnegative_ssim:
        scores = scores.relu()
    if scores.ndim < 2:  # the kernel has taken the mean
        return scores
    return scores.mean((0, 1) if size_average else 1)


@entry_point
def ms_ssim(
    X: Tensor,
    Y: Tensor,
    data_range: float = 255,
    size_average: bool = True,
    win_size: int = 11,
    win_sigma: float = 1.5,
    win: Tensor | None = None,
    weights: Sequence[float] | None = None,
    K: Sequence[float] = (0.01, 0.03),
) -> Tensor:
    """Multi-scale SSIM. Unlike ours, it pads an odd side with zeros before it halves it.

    Args:
        X, Y, data_range, size_average, win_size, win_sigma, win, K: as for `ssim`.
        weights: one for each scale. The default five need 161 pixels a side.

    Example:
        >>> from splat_ssim.compat.pytorch_msssim import ms_ssim
        >>> image = torch.rand(1, 3, 176, 176)
        >>> ms_ssim(image, image, data_range=1.0)
        tensor(1.)
    """
    X, Y = _squeezed(X, Y)
    weights = WEIGHTS if weights is None else [float(weight) for weight in weights]
    least = ((win_size if win is None else win.shape[-1]) - 1) * 2 ** (len(weights) - 1) + 1
    if min(X.shape[-2:]) < least:
        raise ValueError(f"MS-SSIM needs at least {least} pixels a side, got shape {list(X.shape)}")
    reduction = MEAN if size_average else PER_IMAGE
    request = _request(X, data_range, win_size, win_sigma, win, K, reduction, len(weights) - 1)
    if request is not None:
        return multiscale(request, X, Y, None, weights, pad_odd=True)
    scores = X.new_ones(())
    for scale, weight in enumerate(weights, start=1):
        score, structure = plane_means(X, Y, data_range, _window(win, win_size, win_sigma), K)
        term = score if scale == len(weights) else structure
        scores = scores * reference.signed_power(term.relu(), weight)
        if scale < len(weights):
            X, Y = reference.halve(X, True), reference.halve(Y, True)
    return scores.mean((0, 1) if size_average else 1)


class _WithWindow(nn.Module):
    """`win` is made when first read. Until then no tensor has to be read in a call."""

    _win: Tensor | None = None
    _channel, _spatial_dims = 3, 2
    win_size: int
    win_sigma: float

    @property
    def win(self) -> Tensor:
        if self._win is None:
            taps = _window(None, self.win_size, self.win_sigma).float()
            self._win = taps.repeat(self._channel, *[1] * (self._spatial_dims + 1))
        return self._win

    @win.setter
    def win(self, value: Tensor) -> None:
        self._win = value


class SSIM(_WithWindow):
    """`ssim` of two [B,C,H,W] images, as a module.

    Args:
        data_range, size_average, win_size, win_sigma, K, nonnegative_ssim: as for `ssim`.
        channel, spatial_dims: these give the attribute `win` its shape, and do nothing else.

    Example:
        >>> from splat_ssim.compat.pytorch_msssim import SSIM
        >>> image = torch.rand(1, 3, 32, 48)
        >>> SSIM(data_range=1.0)(image, image)
        tensor(1.)
    """

    def __init__(
        self,
        data_range: float = 255,
        size_average: bool = True,
        win_size: int = 11,
        win_sigma: float = 1.5,
        channel: int = 3,
        spatial_dims: int = 2,
        K: Sequence[float] = (0.01, 0.03),
        nonnegative_ssim: bool = False,
    ) -> None:
        super().__init__()
        self._channel, self._spatial_dims = channel, spatial_dims
        self.data_range, self.size_average, self.K = data_range, size_average, K
        self.win_size, self.win_sigma, self.nonnegative_ssim = win_size, win_sigma, nonnegative_ssim

    def forward(self, X: Tensor, Y: Tensor) -> Tensor:
        window = self.win_size, self.win_sigma, self._win
        return ssim(
            X, Y, self.data_range, self.size_average, *window, self.K, self.nonnegative_ssim
        )


class MS_SSIM(_WithWindow):
    """`ms_ssim` of two [B,C,H,W] images, as a module.

    Args:
        data_range, size_average, win_size, win_sigma, weights, K: as for `ms_ssim`.
        channel, spatial_dims: as for `SSIM`.

    Example:
        >>> from splat_ssim.compat.pytorch_msssim import MS_SSIM
        >>> image = torch.rand(1, 3, 176, 176)
        >>> MS_SSIM(data_range=1.0)(image, image)
        tensor(1.)
    """

    def __init__(
        self,
        data_range: float = 255,
        size_average: bool = True,
        win_size: int = 11,
        win_sigma: float = 1.5,
        channel: int = 3,
        spatial_dims: int = 2,
        weights: Sequence[float] | None = None,
        K: Sequence[float] = (0.01, 0.03),
    ) -> None:
        super().__init__()
        self._channel, self._spatial_dims = channel, spatial_dims
        self.data_range, self.size_average, self.K = data_range, size_average, K
        self.win_size, self.win_sigma, self.weights = win_size, win_sigma, weights

    def forward(self, X: Tensor, Y: Tensor) -> Tensor:
        window = self.win_size, self.win_sigma, self._win
        return ms_ssim(X, Y, self.data_range, self.size_average, *window, self.weights, self.K)
