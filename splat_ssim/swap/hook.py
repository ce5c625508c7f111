"""The object that rewritten code calls. Like all that runs at import, it does not import torch."""

from __future__ import annotations

import importlib
import sys
from typing import Any, Callable, Iterable, Mapping

from .reporting import THEIRS, Refused, report

# These functions are replaced whole. A key is the module that defines them, or else their package,
# because a fork of fused-ssim may define them in any of its modules.
LIBRARY_FUNCTIONS = {
    "fused_ssim": ("fused_ssim", "fused_l1_ssim", "fused_l1_ssim_loss"),
    "fussim": ("fused_ssim",),
    "pytorch_msssim.ssim": ("ssim", "ms_ssim"),
    "kornia.metrics.ssim": ("ssim",),
    "torchmetrics.functional.image.ssim": ("_ssim_update",),
}


def is_eager(name: str) -> bool:
    """False while torch.compile traces the caller, which then compiles the trainer's own code."""
    is_compiling = sys._getframe(1).f_globals.get("__name__", "").startswith("torch._dynamo")
    if is_compiling:
        report.not_swapped(name, "torch.compile compiles it")
    return not is_compiling


# This is `torch.compiler.assume_constant_result`. The compiler calls the function itself, once.
vars(is_eager)["_dynamo_marked_constant"] = True


def _offer(module: str, name: str, images: Iterable[Any], *operands: Any) -> Any:
    """The result from our kernel, or None if the trainer's own code is to run."""
    torch = sys.modules.get("torch")
    # A profile of torch's that records stacks breaks if a module is imported while it is taken.
    is_profiled = torch and sys.getprofile() and torch.autograd._profiler_enabled()
    if torch is None or (is_profiled and f"{__package__}.{module}" not in sys.modules):
        return None
    with report.containing_errors(f"did not swap {name}"):
        try:
            return importlib.import_module(f".{module}", __package__).offer(name, *operands)
        except Refused as refusal:
            report.not_swapped(name, str(refusal))
            report.count(THEIRS, any(getattr(each, "requires_grad", False) for each in images))
    return None


class Hook:
    def __init__(self) -> None:
        self.is_eager = is_eager

    def call(*everything: Any, **keywords: Any) -> tuple[Callable[..., Any], Any, Any]:
        """Collects a blur's function and its arguments, which may have any names."""
        _, function, *arguments = everything
        return function, arguments, keywords

    def formula(self, name: str, formula: object, x: object, y: object, *operands: Any) -> Any:
        return _offer("formula_calls", name, (x, y), formula, x, y, *operands)

    def library(self, name: str, arguments: Mapping[str, Any]) -> Any:
        return _offer("library_calls", name, arguments.values(), dict(arguments))

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """cloudpickle copies a script's function with its globals. The copy must not need us."""
        return type(None), ()


HOOK = Hook()
