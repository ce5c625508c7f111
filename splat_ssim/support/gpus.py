"""Which GPUs torch can really use, and how it computes on them."""

from __future__ import annotations

import contextlib
import os
import warnings
from typing import Any, Iterator

import torch

from .errors import UserError


def gpu_count() -> int:
    """`device_count()` also counts those that torch cannot use."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # `why_unusable` says it better
        return torch.cuda.device_count() if torch.cuda.is_available() else 0


def why_unusable() -> str:
    """The cause and the cure, if there is a GPU that torch cannot use; else ''."""
    if gpu_count() or not torch.version.cuda:
        return ""
    cause = "it does not say why"
    try:
        torch.cuda.init()
    except (RuntimeError, AssertionError) as error:
        cause = str(error).partition(". ")[0]
    if not torch.cuda.device_count() and "too old" not in cause:
        return ""
    major = int(torch.version.cuda.partition(".")[0])
    least = {11: " (450 or later)", 12: " (525 or later)", 13: " (580 or later)"}.get(major, "")
    return (
        f"torch {torch.__version__} cannot use this machine's GPU: {cause}. Install an NVIDIA "
        f"driver for CUDA {major}{least}, or a torch for the CUDA version that nvidia-smi shows"
    )


def use_device(name: str) -> torch.device:
    """Makes the device of --device current. Under torchrun, "cuda" is this rank's own GPU."""
    if name == "cpu":
        return torch.device("cpu")
    kind, _, number = name.partition(":")
    if kind != "cuda" or not (number or "0").isdecimal():
        raise UserError(f"--device must be auto, cpu, cuda or cuda:N, got {name!r}")
    index = int(number or os.environ.get("LOCAL_RANK", "0"))
    count = gpu_count()
    if count == 0:
        usual = f"torch {torch.__version__} sees 0 GPUs; install a CUDA build of torch"
        raise UserError(f"--device cuda:{index}: {why_unusable() or usual}, or pass --device cpu")
    if index >= count:
        raise UserError(f"--device cuda:{index}: the last GPU that torch sees is cuda:{count - 1}")
    torch.cuda.set_device(index)
    return torch.device("cuda", index)


@contextlib.contextmanager
def without_tf32() -> Iterator[None]:
    """By default cuDNN may round a convolution's inputs to 10 bits, which ruins variances."""
    cudnn: Any = torch.backends.cudnn
    exact: object
    try:
        owner, name, exact, before = cudnn, "allow_tf32", False, cudnn.allow_tf32
    except RuntimeError:  # the newer setting is in use, and torch does not let the two be mixed
        owner, name, exact, before = cudnn.conv, "fp32_precision", "ieee", cudnn.conv.fp32_precision
    setattr(owner, name, exact)
    try:
        yield
    finally:
        setattr(owner, name, before)
