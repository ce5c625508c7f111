"""Finds the routes of an SSIM in Python, by watching the first call of each form."""

from __future__ import annotations

import sys
import threading
from typing import Any, Callable, Hashable, Sequence

from .... import _torch_versions as versions
from ....backends import dispatch
from ... import hooks
from ...reporting.messages import THEIRS, report
from ..calls import Call
from ..refusals import NoSsim, Refused, Unsettled
from ..router import MAX_FORMS, Router
from .program import OtherSize
from .watched_route import WatchedRoute, watch

FREE_WATCHES, CALLS_FOR_A_WATCH = 8, 100  # for each form
MAX_UNSETTLED = 3
MAX_ROUTES = 256  # A function that reads its images' size needs one route for each size.
# A watch pauses the garbage collector, and in an old torch it changes its tensors' class.
_one_watch_at_a_time = threading.RLock()
_MONITORING = getattr(sys, "monitoring", None)


class _Form:
    """What has been decided for the calls of one form."""

    def __init__(self) -> None:
        self.routes: list[WatchedRoute] = []  # the newest first
        self.refusal: Refused | None = None
        self.repeated_watches = 0  # These followed a change of what the function reads.
        self.unsettled = 0  # watches in a row

    def may_watch_again(self) -> bool:
        earned = sum(report.calls.values()) // CALLS_FOR_A_WATCH
        return self.repeated_watches < FREE_WATCHES + earned


def _is_being_traced() -> bool:
    """By a debugger or by coverage. From Python 3.12 they may use the first two monitoring ids."""
    if sys.gettrace() is not None:
        return True
    return _MONITORING is not None and bool(_MONITORING.get_tool(0) or _MONITORING.get_tool(1))


class WatchingRouter(Router):
    def __init__(self, original: Callable[..., Any]) -> None:
        super().__init__(original)
        self._forms: dict[Hashable, _Form] = {}

    def forget(self) -> None:
        super().forget()
        self._forms.clear()

    def obstacle_to(self, call: Call) -> str:
        if _is_being_traced():
            return "a debugger or a coverage tool is following its lines"
        if versions.is_checkpointing():  # its two runs must be alike, and only one is watched
            return "it runs under activation checkpointing, or other hooks on saved tensors"
        return super().obstacle_to(call)

    def decide(self, call: Call) -> object:
        if len(call.images()) < 2:
            return self.leave(call, NoSsim())
        key = call.form()
        if key not in self._forms and len(self._forms) >= MAX_FORMS:
            return self.leave(call, Refused("its arguments keep changing"))
        form = self._forms.setdefault(key, _Form())
        if form.refusal is not None:
            return self.leave(call, form.refusal)

        change = ""
        shapes = call.form_and_size()[1]
        for route in [each for each in form.routes if each.only_shapes in (None, shapes)]:
            changed = route.what_changed(call.arguments)
            if changed is None:
                try:
                    return self._swap_at_new_size(call, route)
                except OtherSize:
                    changed = "the size of its images"
                except Refused as refusal:
                    form.refusal = Refused(*refusal.args)  # Its traceback would hold tensors.
                    return self.leave(call, form.refusal)
            change = change or changed

        if change and not form.may_watch_again():
            return self.leave(call, Refused(f"{change} keeps changing"))
        if not change and len(form.routes) >= MAX_ROUTES:
            return self.leave(call, Refused("it reads its images' size, which keeps changing"))
        form.repeated_watches += bool(change)
        return self._watch(call, form)

    def _swap_at_new_size(self, call: Call, route: WatchedRoute) -> object:
        def run_checked(arguments: Sequence[object]) -> object:
            result = route.program.run_checked(arguments)
            self.remember(call, route)
            report.swapped(self.name, call.images()[0].device, route.description)
            return result

        return self.swap(call, route, run_checked)

    def _watch(self, call: Call, form: _Form) -> object:
        image = call.images()[0]
        if len({id(tensor) for tensor in call.tensors}) < len(call.tensors):
            return self.run_unswapped(call)  # the graph could not tell the two apart
        if versions.is_capturing(image):
            return self.leave(call, Refused("its first call is within a CUDA graph's capture"))
        no_kernel = dispatch.why_no_kernel_on(image.device)
        if no_kernel:
            form.refusal = Refused(no_kernel)
            return self.leave(call, form.refusal)

        counted_before = report.counted_in_this_thread()
        with _one_watch_at_a_time, hooks.unswapped():
            result, outcome = watch(self.original, call)
        if not isinstance(outcome, NoSsim) and report.counted_in_this_thread() == counted_before:
            report.count(THEIRS, call.wants_gradient())
        if isinstance(outcome, WatchedRoute):
            form.routes = [outcome, *form.routes[: MAX_ROUTES - 1]]
            form.unsettled = 0
            return result
        form.unsettled += 1
        if not isinstance(outcome, Unsettled) or form.unsettled >= MAX_UNSETTLED:
            form.refusal = outcome
            self.explain(outcome)
        return result
