"""Marks the autograd nodes at which a trainer looks at the gradient.

If L1 and SSIM share a pass, their gradient flows through the views of the first call's image alone.
That is wrong if a view of either call has a hook, and a node does not tell of its tensor's hooks.
"""

from __future__ import annotations

import functools
from typing import Any, Callable

MARK = "splat_ssim"  # the key in a node's metadata


def mark_of(node: Any) -> object:
    """An object that stands for this node alone, and does not keep it alive."""
    return node.metadata.setdefault(MARK, object())


def notice_watchers(tensor_class: type) -> None:
    for name in ("register_hook", "retain_grad"):
        method = getattr(tensor_class, name)
        if not hasattr(method, MARK):
            setattr(tensor_class, name, _marking(method))


def _marking(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def marking_method(tensor: Any, *args: Any, **kwargs: Any) -> Any:
        result = method(tensor, *args, **kwargs)
        if tensor.grad_fn is not None:
            mark_of(tensor.grad_fn)
        return result

    setattr(marking_method, MARK, True)
    return marking_method
