"""What every swapped call shares: the check of its images, its count, and `--compare`."""

from __future__ import annotations

import contextlib
from typing import Any, Callable, Iterator, Mapping

import torch
from torch import Tensor

from .. import _torch_versions as versions
from .._options import DEFAULTS
from ..backends import dispatch
from ..profiling.iterations import IterationTimer
from ..support.gpus import without_tf32
from .reporting import KERNEL, THEIRS, TORCH, Refused, report

Score = Callable[[Tensor, Tensor], Any]


@contextlib.contextmanager
def probing() -> Iterator[None]:
    """Activation checkpointing counts what is saved for backward, and must not count a probe's."""
    with torch.autograd.graph.saved_tensors_hooks(lambda t: t, lambda t: t), without_tf32():
        yield


def wants_gradient(*images: object) -> bool:
    tensors = [each for each in images if isinstance(each, Tensor)]
    return torch.is_grad_enabled() and any(each.requires_grad for each in tensors)


def check_images(x: Any, y: Any) -> None:
    """Refuses what the kernels lack, or what another tool has to see the trainer's code for."""
    if type(x) not in versions.PLAIN_TENSORS or type(y) not in versions.PLAIN_TENSORS:
        raise Refused("its images are not plain tensors")
    if versions.is_traced(x, y) or versions.is_transformed():
        raise Refused("a tracer or a torch.func transform is following it")
    if versions.is_capturing(x):
        raise Refused("a CUDA graph is capturing it")
    if x.dtype != torch.float32 or y.dtype != torch.float32:
        raise Refused(f"the kernels compute in float32, and it has {x.dtype} and {y.dtype}")
    if versions.is_autocasting():
        raise Refused("autocast makes it compute in half precision")
    if x.shape != y.shape or x.device != y.device or x.ndim not in (3, 4) or not x.numel():
        raise Refused("it is not given two images of one shape")
    if not dispatch.took_kernel(x, y):
        raise Refused(dispatch.why_no_kernel_on(x.device) or f"our kernel has failed on {x.device}")


def announce(name: str, x: Tensor, y: Tensor, options: Mapping[str, object] | None) -> None:
    report.say(f"swapped {name} for our kernel on {x.device}.")
    advise_on_l1(x, y, options)


def advise_on_l1(x: Tensor, y: Tensor, options: Mapping[str, object] | None) -> None:
    """`options` are those with which our `ssim` gives the same, if there are any."""
    if options is not None and wants_gradient(x, y) and report.is_main_rank():
        defaults: Mapping[str, object] = DEFAULTS
        changed = [f", {key}={value!r}" for key, value in options.items() if value != defaults[key]]
        report.say(
            "L1 stays with torch. To fuse it too, replace your L1 and your SSIM with "
            f"`l1, ssim = splat_ssim.l1_and_ssim(render, target{''.join(changed)})`."
        )


def run(
    ours: Score, baseline: Score | None, x: Tensor, y: Tensor, baseline_is: str = THEIRS
) -> Any:
    """Runs and counts one call. Under `--compare`, the baseline takes some iterations' calls."""
    if report.compares and wants_gradient(x, y) and baseline is not None:
        if report.timer is None:
            title = "your own" if baseline_is == THEIRS else "conv"
            report.timer = IterationTimer(title, report.logdir, report.say, report.is_main_rank())
        result, was_baseline = report.timer.run(ours, baseline, x, y)
    else:
        result, was_baseline = ours(x, y), False
    ours_is = KERNEL if dispatch.took_kernel(x, y) else TORCH
    # Gradients are off within a trainer's own Function, so only the images tell if it trains.
    report.count(baseline_is if was_baseline else ours_is, x.requires_grad or y.requires_grad)
    return result
