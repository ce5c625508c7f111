"""The kernels as registered operators, for tracers. Their images are [B,C,H,W]."""

from __future__ import annotations

from typing import Any, NamedTuple, Sequence, Tuple

import torch
from torch import Tensor

from .._torch_versions import custom_op
from ..window import STANDARD_TAPS
from . import devices, reference
from .params import NUMBERS
from .plan import empty_map
from .request import KERNELS, MAP, MEAN, SAME, GradOutputs, Images, Request, Terms, is_interleaved

_CALL = "Tensor x, Tensor y, Tensor? mask, SymInt[] modes, float[] constants"
LOSS = f"({_CALL}, bool save) -> (Tensor, Tensor, Tensor, Tensor)"
# Exported graphs hold these names, so they must stay. The last two are the grad_outputs.
GRADIENT = f"({_CALL}, Tensor? saved, Tensor? upstream, Tensor? l1_upstream=None) -> Tensor"
Outputs = Tuple[Tensor, Tensor, Tensor, Tensor]  # the value, L1, SSIM and what was saved
Context = Any  # torch's `ctx`, which takes any attribute


def arguments_of(request: Request) -> tuple[Sequence[int], Sequence[float]]:
    """A request as an operator's `modes` and `constants`."""
    switches = KERNELS.index(request.kernel), request.two_terms, request.clamps, request.with_terms
    modes = [request.padding, request.reduction, *[int(each) for each in switches]]
    numbers = [getattr(request, name) for name in NUMBERS]
    return modes, [*numbers, *request.taps]


def _request(modes: Sequence[int], constants: Sequence[float]) -> Request:
    """Graphs that earlier releases exported may have fewer modes, and no taps."""
    defaults = (SAME, MEAN, KERNELS.index("auto"), False, False, False)
    padding, reduction, kernel, two_terms, clamps, with_terms = (*modes, *defaults[len(modes) :])
    request = Request(
        padding=padding,
        reduction=reduction,
        taps=tuple(constants[len(NUMBERS) :]) or STANDARD_TAPS,
        with_terms=bool(with_terms) or reduction != MAP,
        two_terms=bool(two_terms),
        clamps=bool(clamps),
        kernel=KERNELS[kernel],
    )
    return request.but(**dict(zip(NUMBERS, constants)))


class Operators(NamedTuple):
    request: Request

    def apply(self, images: Images) -> Terms:
        request = self.request
        x, y, mask = images
        save = request.saves_for_backward(x)
        modes, constants = arguments_of(request)
        value, l1, ssim, _ = torch.ops.splat_ssim.loss(
            request.planes(x), request.planes(y), mask, modes, constants, save
        )
        if request.reduction == MAP:
            if not request.with_terms:
                return Terms(request.restore(value, x.ndim))
            value, l1, ssim = (request.restore(term, x.ndim) for term in (value, l1, ssim))
        return Terms(value, l1 if request.two_terms else l1.detach(), ssim.detach())


def _outputs(terms: Terms, saved: Tensor | None) -> Outputs:
    """An operator cannot return None, so an empty tensor stands for it."""

    def present(output: Tensor | None) -> Tensor:
        return terms.value.new_empty(0) if output is None else output

    return terms.value, present(terms.l1), present(terms.ssim), present(saved)


def _loss(
    x: Tensor,
    y: Tensor,
    mask: Tensor | None,
    modes: Sequence[int],
    constants: Sequence[float],
    save: bool,
) -> Outputs:
    images = Images(x, y, mask)
    terms, saved = devices.plan_for(_request(modes, constants), images).forward(images, save)
    return _outputs(terms, saved)


def _fake_loss(
    x: Tensor,
    y: Tensor,
    mask: Tensor | None,
    modes: Sequence[int],
    constants: Sequence[float],
    save: bool,
) -> Outputs:
    request, kernels = _request(modes, constants), devices.kernels_for(x.device)
    saved = kernels.empty_saved(request, Images(x, y, mask)) if save else None
    if request.reduction == MAP:
        value = empty_map(request, x)
    else:
        value = x.new_empty(request.value_shape(x.shape), dtype=torch.float32)
    if not request.with_terms:
        return _outputs(Terms(value), saved)
    return _outputs(Terms(value, torch.empty_like(value), torch.empty_like(value)), saved)


def _gradient(
    x: Tensor,
    y: Tensor,
    mask: Tensor | None,
    modes: Sequence[int],
    constants: Sequence[float],
    saved: Tensor | None,
    grad_output: Tensor | None,
    l1_grad_output: Tensor | None = None,
) -> Tensor:
    images = Images(x, y, mask)
    plan = devices.plan_for(_request(modes, constants), images)
    return plan.backward(images, saved, GradOutputs(grad_output, l1_grad_output), keep=True)


def _fake_gradient(x: Tensor, *_: object) -> Tensor:
    return torch.empty_like(x)


def _setup_context(ctx: Context, inputs: tuple[Any, ...], output: Outputs) -> None:
    x, y, mask, ctx.modes, ctx.constants, _ = inputs
    _, l1, ssim, saved = output
    ctx.save_for_backward(x, y, mask, saved if saved.numel() > 0 else None)
    ctx.was_interleaved = is_interleaved(x)
    if _request(ctx.modes, ctx.constants).two_terms:
        ctx.mark_non_differentiable(ssim, saved)
    else:
        ctx.mark_non_differentiable(l1, ssim, saved)
    ctx.set_materialize_grads(False)


def _backward(
    ctx: Context, grad_output: Tensor | None, l1_grad_output: Tensor | None, *_: None
) -> tuple[Tensor | None, ...]:
    x, y, mask, saved = ctx.saved_tensors
    if is_interleaved(x) != ctx.was_interleaved:
        saved = None  # A saved-tensor hook has moved x, and what was saved follows its old layout.
    for_x, for_y = ctx.needs_input_grad[:2]
    request = _request(ctx.modes, ctx.constants)
    grad_outputs = GradOutputs(grad_output, l1_grad_output if request.two_terms else None)
    if torch.is_grad_enabled():
        dx, dy = reference.gradients(request, Images(x, y, mask), grad_outputs, for_x, for_y)
    else:
        gradient = torch.ops.splat_ssim.loss_backward
        dx = gradient(x, y, mask, ctx.modes, ctx.constants, saved, *grad_outputs) if for_x else None
        dy = gradient(y, x, mask, ctx.modes, ctx.constants, None, *grad_outputs) if for_y else None
    return dx, dy, None, None, None, None


def _register() -> str:
    """Why there are no operators; '' if there are. Eager calls need none."""
    if custom_op is None:
        return (
            "tracers, tensor subclasses and negated views reach the kernels only from torch 2.4 on"
        )
    try:
        loss = custom_op("splat_ssim::loss", _loss, mutates_args=(), schema=LOSS)
        loss.register_fake(_fake_loss)
        loss.register_autograd(_backward, setup_context=_setup_context)
        backward = custom_op(
            "splat_ssim::loss_backward", _gradient, mutates_args=(), schema=GRADIENT
        )
        backward.register_fake(_fake_gradient)
    except Exception as error:
        return f"torch {torch.__version__} did not register our operators: {error}"
    return ""


MISSING = _register()
