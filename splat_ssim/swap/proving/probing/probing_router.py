"""Finds the routes of an installed native SSIM, by running each form of call on probes."""

from __future__ import annotations

import inspect
from typing import Any, Callable, Hashable, Sequence

from torch import Tensor

from .... import _torch_versions as versions
from ...._options import PADDINGS
from ....backends.request import Request
from ...reporting.messages import report
from ...settings import settings
from .. import audit
from ..calls import Call, goes_by_value
from ..nested import map_items
from ..refusals import Refused
from ..router import MAX_FORMS, Route, Router
from . import trial
from .conventions import Convention


class _ProbedRoute(Route):
    def __init__(self, convention: Convention, positions: Sequence[int]) -> None:
        super().__init__(convention.description, is_audited=convention.is_proven)
        self.convention = convention
        self.confirmed_pixels = 0  # of the largest images on which it was confirmed
        self._first, self._second = positions

    def run(self, arguments: Sequence[Any]) -> object:
        return self.convention.compute(arguments[self._first], arguments[self._second])

    def run_off_by_rounding(self, arguments: Sequence[Any]) -> object:
        images = arguments[self._first], arguments[self._second]
        rounding = audit.rounding_of(self.convention.request, *images)
        return map_items(lambda value: value + rounding, self.run(arguments))


def _positions_of_images(call: Call) -> list[int]:
    return [position for position, each in enumerate(call.arguments) if isinstance(each, Tensor)]


class ProbingRouter(Router):
    def __init__(self, original: Callable[..., Any]) -> None:
        super().__init__(original)
        self._signature = inspect.signature(original)
        self._forms: dict[Hashable, _ProbedRoute | Refused] = {}

    def forget(self) -> None:
        super().forget()
        self._forms.clear()

    def decide(self, call: Call) -> object:
        outcome = self._route_for(call)
        if isinstance(outcome, Route):
            return self.swap(call, outcome, outcome.run)
        self.explain(outcome)
        return self.run_unswapped(call)

    def _route_for(self, call: Call) -> _ProbedRoute | Refused:
        if versions.is_capturing(call.tensors[0]):
            return Refused("its first call is within a CUDA graph's capture")
        key = call.form()
        if key not in self._forms and len(self._forms) >= MAX_FORMS:
            return Refused("its arguments keep changing")
        outcome = self._forms.get(key)
        if isinstance(outcome, Refused):
            return outcome
        try:
            outcome = self._checked_at_this_size(call, outcome)
        except Refused as refusal:
            outcome = Refused(*refusal.args)  # without the traceback and its tensors
        else:
            self.remember(call, outcome)
            report.swapped(self.name, call.tensors[0].device, outcome.description)
        self._forms[key] = outcome
        return outcome

    def _checked_at_this_size(self, call: Call, route: _ProbedRoute | None) -> _ProbedRoute:
        others = [each for each in call.arguments if not goes_by_value(each)]
        if len(others) > 2:
            extra = next((each for each in others if not isinstance(each, Tensor)), others[2])
            raise Refused(f"it is native code, and is also given a {type(extra).__name__}")
        x, y = call.tensors
        if x.shape != y.shape or x.device != y.device or not 2 <= x.ndim <= 4 or not x.numel():
            raise Refused("it is not given two images of one shape")
        if route is None:
            trial.check_kernel(Request(), x, y)
            route = _ProbedRoute(self._prove(call), _positions_of_images(call))

        trial.check_kernel(route.convention.request, x, y)
        # Some SSIMs shrink large images first. Confirming at each size would cost a crop its gain.
        if route.convention.is_proven and x.numel() > 1.25 * route.confirmed_pixels:
            trial.confirm(self._as_function_of_images(call), x, y, route.convention)
            route.confirmed_pixels = x.numel()
        return route

    def _as_function_of_images(self, call: Call) -> trial.Function:
        first, second = _positions_of_images(call)

        def function(x: Tensor, y: Tensor) -> object:
            arguments = list(call.arguments)
            arguments[first], arguments[second] = x, y
            args, kwargs = call.split(arguments)
            return self.original(*args, **kwargs)

        return function

    def _prove(self, call: Call) -> Convention:
        named = dict(call.run(self._signature.bind).arguments)
        if not named.get("train", True) and call.wants_gradient():
            # No probe may ask for it: fused-ssim's backward would read maps that were never saved.
            raise Refused("a gradient is wanted, with train=False")

        x, y = call.tensors
        function = self._as_function_of_images(call)
        try:
            return trial.prove(function, x, y, named)
        except trial.DoesNotRun:
            if not (settings.stand_in and self._is_well_known(named)):
                raise
            if trial.runs(function, x, y):  # the trainer can go on without us
                raise
        padding = named.get("padding", "same")
        two_terms = self.original.__name__ == "fused_l1_ssim"
        value = "L1 and SSIM" if two_terms else "SSIM"
        description = f"{value}, padding {padding}, as the installed one does not run here"
        request = Request(padding=PADDINGS[padding], two_terms=two_terms)
        return Convention(description, request, detaches_second=True, is_proven=False)

    def _is_well_known(self, named: dict[str, Any]) -> bool:
        """Two functions are known well enough to stand in for, as on a CPU."""
        for name, value in named.items():
            is_known = name in ("padding", "train") or isinstance(value, Tensor)
            if not is_known and value != self._signature.parameters[name].default:
                return False
        has_known_padding = named.get("padding", "same") in ("same", "valid")
        name = self.original.__name__
        is_known = name == "fused_ssim" or (name == "fused_l1_ssim" and "padding" in named)
        return is_known and has_known_padding
