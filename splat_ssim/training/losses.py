"""The losses that --ssim and --compare name, on images as the renderer gives them."""

from torch import Tensor

from .._options import Kernel
from ..backends import dispatch
from ..baselines import baseline_terms
from ..functional import photometric_terms


class TrainingLoss:
    def __init__(self, name: str, lambda_dssim: float, kernel: Kernel = "auto") -> None:
        self._kernel = kernel
        self._name, self._lambda = name, lambda_dssim
        self.ran = name  # This becomes "torch" if our loss falls back to that.

    def __call__(
        self, image: Tensor, target: Tensor, mask: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Loss, L1 and SSIM of [1,H,W,3] images."""
        if self._name != "fused":
            x, y = image.permute(0, 3, 1, 2), target.permute(0, 3, 1, 2)
            if x.is_cuda:  # as Inria's trainer has them; the CPU's convolutions prefer ours
                x, y = x.contiguous(), y.contiguous()
            mask = None if mask is None else mask[:, None]
            loss, l1, ssim = baseline_terms(
                self._name, x, y, self._lambda, mask=mask, channel_axis=1
            )
            return loss, l1.detach(), ssim.detach()
        kernel: Kernel = self._kernel if mask is None else "saved-maps"  # One pass takes no mask.
        terms = photometric_terms(
            image, target, self._lambda, channel_axis=-1, mask=mask, kernel=kernel
        )
        if not dispatch.took_kernel(image, target):
            self.ran = "torch"
        return terms
