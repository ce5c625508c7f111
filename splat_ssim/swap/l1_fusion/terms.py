"""Hands out the two terms of a shared pass, so that autograd treats them as if computed apart.

The pass is one node with two outputs, whose gradient flows to the tensor that the first call got.
That could show in two ways. A hook on an unused output would be called with None. And the second
call's own view of the render would get no gradient.
"""

from __future__ import annotations

import weakref
from typing import Any, Callable

import torch
from torch import Tensor

from ... import _torch_versions as versions
from ...backends import autograd


def with_own_node(term: Tensor) -> Tensor:
    """The same number, behind a node that runs only if this term is used."""
    return versions.alias_of_scalar(term)


class Views:
    """The different views of one render that the two calls got. The render itself is left out.

    It holds them only until the backward pass, because a dead tensor cannot show its hooks.
    """

    def __init__(self, views: list[Tensor], as_second: Callable[[Tensor], Tensor]) -> None:
        self.as_second = as_second  # This gives the pass's gradient the second view's shape.
        self._held = views
        self._references = [weakref.ref(view) for view in views]
        self._have_hooks = False

    def are_looked_at(self) -> bool:
        """Within a backward pass: whether the trainer can see the gradient of one of the views."""
        while self._held:
            self._have_hooks = versions.has_gradient_hooks(self._held.pop()) or self._have_hooks
        if self._have_hooks:
            return True
        # `torch.autograd.grad` can be asked about any view that the trainer still holds.
        is_held = any(reference() is not None for reference in self._references)
        return is_held and not versions.is_whole_backward_pass()


class _SecondTerm(torch.autograd.Function):
    """Passes its grad_output on to the shared pass. Only if the trainer could tell the difference
    does it compute its own term's gradient, and give that to the second call's view."""

    @staticmethod
    def forward(ctx: Any, term: Tensor, second_view: Tensor, views: Views) -> Tensor:
        ctx.term = term
        ctx.views = views
        return term.detach()

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, Tensor | None, None]:
        if not ctx.views.are_looked_at():
            return grad_output, None, None
        gradient = autograd.gradient_of_one_term(ctx.term, grad_output)
        return None, ctx.views.as_second(gradient), None


tied_to_second_view: Callable[[Tensor, Tensor, Views], Tensor] = versions.direct_apply(_SecondTerm)
