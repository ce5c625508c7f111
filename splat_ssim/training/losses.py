"""The losses that --ssim and --compare name, on images as the renderer gives them."""

import logging
from typing import Literal

from torch import Tensor

from ..backends.problem import KernelError
from ..functional import photometric_terms
from ..profiling.baselines import baseline_terms

log = logging.getLogger(__name__)


class TrainingLoss:
    def __init__(self, name: str, lambda_dssim: float) -> None:
        self._name, self._lambda = name, lambda_dssim
        self._backend: Literal["fused", "torch"] = "fused"

    @property
    def ran(self) -> str:
        """What really computes it: fused, torch (the fall-back), conv or separable."""
        return self._backend if self._name == "fused" else self._name

    def __call__(
        self, image: Tensor, target: Tensor, mask: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Loss, L1 and SSIM of [1,H,W,3] images."""
        if self._name != "fused":
            x, y = image.permute(0, 3, 1, 2), target.permute(0, 3, 1, 2)
            mask = None if mask is None else mask[:, None]
            return baseline_terms(x, y, self._lambda, mask, dense=self._name == "conv")
        try:
            return photometric_terms(
                image, target, self._lambda, channel_axis=-1, mask=mask, backend=self._backend
            )
        except KernelError as error:
            log.warning("training on the slower torch backend: %s", error)
            self._backend = "torch"
            return self(image, target, mask)
