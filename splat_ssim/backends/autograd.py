"""The kernels' autograd rules: a Function for eager calls, and operators for tracers.

Eager calls go round the operators, whose dispatch costs more than all the rest of our Python.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from . import devices, reference
from .problem import Spec, Terms, empty_terms

Gradient = Callable[[Tensor, Tensor, Tensor | None], Tensor]


def _gradients(
    ctx: Any, images: Sequence[Tensor], saved: Tensor | None, upstream: Tensor, gradient: Gradient
) -> tuple[Tensor | None, Tensor | None]:
    x, y, mask = images
    for_x, for_y = ctx.needs_input_grad[:2]
    if torch.is_grad_enabled():
        # create_graph=True: the kernels have no second derivative, and the reference has.
        x, y = x.view_as(x), y.view_as(y)  # apart, even if they are one tensor
        value = reference.evaluate(x, y, mask, ctx.spec).value
        wanted = [x] * for_x + [y] * for_y
        found = torch.autograd.grad(value, wanted, upstream, create_graph=True)
        return found[0] if for_x else None, found[-1] if for_y else None
    # The loss is symmetric: y's gradient is x's with the two swapped.
    return gradient(x, y, saved) if for_x else None, gradient(y, x, None) if for_y else None


class FusedLoss(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, x: Tensor, y: Tensor, mask: Tensor | None, spec: Spec, save: bool
    ) -> tuple[Tensor, ...]:
        ctx.kernels, ctx.spec = devices.kernels_for(x.device), spec
        # Kept off save_for_backward so that backward can give it away as the gradient, which
        # autograd would otherwise copy. A second backward starts from scratch.
        terms, ctx.spare = ctx.kernels.forward(x, y, mask, spec, save)
        ctx.save_for_backward(x, y, mask)
        ctx.mark_non_differentiable(terms.l1, terms.ssim)
        ctx.set_materialize_grads(False)
        return tuple(terms)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor | None, *_: None) -> tuple[Tensor | None, ...]:
        if upstream is None:
            return (None,) * 5
        images = ctx.saved_tensors
        saved, ctx.spare = ctx.spare, None

        def gradient(x: Tensor, y: Tensor, saved: Tensor | None) -> Tensor:
            return ctx.kernels.backward(x, y, images[2], ctx.spec, saved, upstream, True)

        return *_gradients(ctx, images, saved, upstream, gradient), None, None, None


def _spec(modes: Sequence[int], constants: Sequence[float]) -> Spec:
    return Spec._make((*modes, *constants))


def _register_operators() -> None:
    @torch.library.custom_op("splat_ssim::loss", mutates_args=())
    def loss(
        x: Tensor,
        y: Tensor,
        mask: Tensor | None,
        modes: Sequence[int],
        constants: Sequence[float],
        save: bool,
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        kernels = devices.kernels_for(x.device)
        terms, saved = kernels.forward(x, y, mask, _spec(modes, constants), save)
        return *terms, terms.l1.new_empty(0) if saved is None else saved

    @torch.library.custom_op("splat_ssim::loss_backward", mutates_args=())
    def loss_backward(
        x: Tensor,
        y: Tensor,
        mask: Tensor | None,
        modes: Sequence[int],
        constants: Sequence[float],
        saved: Tensor | None,
        upstream: Tensor,
    ) -> Tensor:
        kernels = devices.kernels_for(x.device)
        return kernels.backward(x, y, mask, _spec(modes, constants), saved, upstream, False)

    @loss.register_fake
    def _(x: Tensor, y: Any, mask: Any, modes: Any, constants: Any, save: bool) -> Any:
        spec = _spec(modes, constants)
        terms = empty_terms(x, spec)
        saved = devices.kernels_for(x.device).empty_saved(x, spec) if save else None
        return *terms, terms.l1.new_empty(0) if saved is None else saved

    @loss_backward.register_fake
    def _(x: Tensor, *rest: Any) -> Tensor:
        return torch.empty_like(x)

    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        x, y, mask, modes, constants, _ = inputs
        ctx.spec = _spec(modes, constants)
        ctx.save_for_backward(x, y, mask, output[3] if output[3].numel() > 0 else None)
        ctx.mark_non_differentiable(*output[1:])
        ctx.set_materialize_grads(False)

    def backward(ctx: Any, upstream: Tensor, *_: None) -> tuple[Tensor | None, ...]:
        *images, saved = ctx.saved_tensors

        def gradient(x: Tensor, y: Tensor, saved: Tensor | None) -> Tensor:
            return loss_backward(x, y, images[2], ctx.spec[:2], ctx.spec[2:], saved, upstream)

        return *_gradients(ctx, images, saved, upstream, gradient), None, None, None, None

    loss.register_autograd(backward, setup_context=setup_context)


HAS_OPERATORS = hasattr(torch.library, "custom_op")  # from torch 2.4
if HAS_OPERATORS:
    _register_operators()


def run(x: Tensor, y: Tensor, mask: Tensor | None, spec: Spec, save: bool, traced: bool) -> Terms:
    """The terms from the kernels. Only x's gradient is prepared, and only if `save`."""
    recording = torch.is_grad_enabled() and (x.requires_grad or y.requires_grad)
    save = save and recording and x.requires_grad
    if traced:
        value, l1, ssim, _ = torch.ops.splat_ssim.loss(x, y, mask, spec[:2], spec[2:], save)
        return Terms(value, l1.detach(), ssim.detach())
    if recording:
        return Terms(*FusedLoss.apply(x, y, mask, spec, save))
    return devices.kernels_for(x.device).forward(x, y, mask, spec, False)[0]
