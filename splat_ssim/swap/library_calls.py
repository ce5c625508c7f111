"""Takes a call of a library's SSIM. Each form of call is first compared with ours on probes."""

from __future__ import annotations

import functools
import inspect
import sys
import threading
from typing import Any, Hashable

from torch import Tensor

from ..compat import _fussim, _torchmetrics, fused_ssim, kornia, pytorch_msssim
from . import calls, probes
from .reporting import Refused

# Each has ours for its package's functions in hook.LIBRARY_FUNCTIONS, under the same names.
COMPAT = {
    "fused_ssim": fused_ssim,
    "fussim": _fussim,
    "pytorch_msssim": pytorch_msssim,
    "kornia": kornia,
    "torchmetrics": _torchmetrics,
}
MAX_FORMS = 64
GROWTH = 1.25  # Some SSIMs shrink large images first. So images this much larger are probed again.

_thread = threading.local()
_verdicts: dict[Hashable, probes.Verdict] = {}
_parameters_of = functools.lru_cache(None)(lambda function: inspect.signature(function).parameters)


def _by_value(name: str, option: Any) -> Hashable:
    """An option as part of a call's form."""
    if isinstance(option, (list, tuple)):
        return tuple(_by_value(name, each) for each in option)
    if name == "win" and isinstance(option, Tensor) and not option.requires_grad:
        return option.shape, tuple(option.flatten().tolist())
    if option is None or isinstance(option, (str, int, float)):
        return option
    raise Refused(f"its `{name}` is a {type(option).__name__}")


def offer(name: str, arguments: dict[str, Any]) -> Any:
    """Our result for the function with this dotted name. Raises Refused if it is to run itself."""
    if getattr(_thread, "runs_theirs", False):
        return None
    module, _, function_name = name.rpartition(".")
    function = inspect.unwrap(getattr(sys.modules[module], function_name))
    options = {each: arguments[each] for each in _parameters_of(function)}
    x, y = (options.pop(each) for each in list(options)[:2])
    calls.check_images(x, y)

    def theirs(x: Tensor, y: Tensor) -> Any:
        _thread.runs_theirs = True
        try:
            return function(x, y, **options)
        finally:
            _thread.runs_theirs = False

    # An option that ours lacks is left out. The probes show whether it matters.
    our_function = getattr(COMPAT[name.partition(".")[0]], function_name)
    known = {key: value for key, value in options.items() if key in _parameters_of(our_function)}
    ours = functools.partial(our_function, **known)

    values = tuple(_by_value(*option) for option in options.items())
    wanted = calls.wants_gradient(x), calls.wants_gradient(y)
    form = function, x.device, x.ndim, x.shape[-3], wanted, values
    if form not in _verdicts and len(_verdicts) >= MAX_FORMS:
        raise Refused("its arguments keep changing")
    if form not in _verdicts or x.numel() > GROWTH * _verdicts[form].pixels:
        _verdicts[form] = probes.compare(theirs, ours, x, y, options)
    verdict = _verdicts[form]
    if verdict.refusal:
        raise Refused(verdict.refusal)

    result = calls.run(ours, theirs, x, y.detach() if verdict.detaches_second else y)
    calls.announce(name, x, y, verdict.options)
    return result
