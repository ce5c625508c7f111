"""Fills a missing `fused_ssim`, `fussim` or `fused_ssim_cuda` with the functions of `compat`."""

from __future__ import annotations

import functools
import inspect
from types import ModuleType
from typing import Any, Callable

from .. import _torch_versions as versions
from ..baselines import conv_loss, conv_ssim
from ..compat import _fused_ssim_cuda, _fussim, fused_ssim
from . import calls
from .reporting import BASELINE, CALLED, report

Function = Callable[..., Any]
MODULES = {
    "fused_ssim": (fused_ssim, _fused_ssim_cuda),
    "fussim": (_fussim,),
    "fused_ssim_cuda": (_fused_ssim_cuda,),
}
# The baselines of `--compare`. They take the images, and then the other arguments by name.
BASELINES: dict[str, Function] = {
    "fused_ssim": lambda x, y, padding="same", window_size=11, **_: conv_ssim(
        x, y, padding, window_size
    ),
    "fused_l1_ssim": lambda x, y, padding="valid": ((x - y).abs().mean(), conv_ssim(x, y, padding)),
    "fused_l1_ssim_loss": lambda x, y, ssim_weight=0.2, padding="same", **_: conv_loss(
        x, y, ssim_weight, padding=padding
    ),
}


@versions.constant_under_compile  # So it runs while the call is compiled, and breaks no graph.
def _announce(name: str, drops_a_gradient: bool) -> None:
    report.note(CALLED)
    report.say(f"{name} is our stand-in.")
    if drops_a_gradient:
        report.say(
            "the second image wants a gradient. Like fused-ssim itself, our stand-in gives it "
            "none. If your fork does, build that, or import from splat_ssim.compat.fused_ssim."
        )


def _counted(module: str, name: str, ours: Function) -> Function:
    parameters = list(inspect.signature(ours).parameters)
    first, second = ("X", "Y") if "X" in parameters else ("img1", "img2")

    @functools.wraps(ours)
    def stand_in(*args: Any, **kwargs: Any) -> Any:
        options = dict(zip(parameters, args), **kwargs)
        x, y = options.pop(first), options.pop(second)
        _announce(f"{module}.{name}", calls.wants_gradient(y))

        def score(x: Any, y: Any) -> Any:
            return ours(**{first: x, second: y}, **options)

        if versions.is_compiling():
            return score(x, y.detach())
        baseline = functools.partial(BASELINES[name], **options) if name in BASELINES else None
        result = calls.run(score, baseline, x, y.detach(), BASELINE)
        if name == "fused_ssim" and options.get("window_size", 11) == 11:
            calls.advise_on_l1(x, y, {"padding": options.get("padding", "same")})
        return result

    stand_in.__module__ = module  # pickle finds it by this.
    return stand_in


def fill(module: ModuleType) -> None:
    name = module.__name__
    members = {each: getattr(home, each) for home in MODULES[name] for each in home.__all__}
    for each, member in members.items():
        if inspect.isfunction(member) and each != "fusedssim_backward":
            members[each] = _counted(name, each, member)
        elif inspect.isclass(member):
            method = "apply" if each == "FusedSSIMMap" else "score"
            counted = staticmethod(_counted(name, each, getattr(member, method)))
            members[each] = type(each, (member,), {method: counted, "__module__": name})
    vars(module).update(members, __file__=__file__)
