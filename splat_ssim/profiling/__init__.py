"""Times the loss against the autograd baselines, alone and inside a training loop."""

from ..baselines import conv_loss, separable_loss
from .comparison import LossComparison
from .timed_loss import TimedLoss

__all__ = ["LossComparison", "TimedLoss", "conv_loss", "separable_loss"]
