"""Arguments and results, which hold their tensors in nested tuples, lists, dicts and slices."""

from __future__ import annotations

from typing import Any, Callable


def map_items(function: Callable[[Any], Any], nested: Any) -> Any:
    """A copy of the containers, with `function` applied to all else."""
    kind = type(nested)
    if kind is tuple or kind is list:
        return kind([map_items(function, item) for item in nested])
    if kind is dict:
        return {key: map_items(function, item) for key, item in nested.items()}
    if kind is slice:
        return slice(*map_items(function, (nested.start, nested.stop, nested.step)))
    return function(nested)


def items_of(nested: Any) -> list[Any]:
    items: list[Any] = []
    map_items(items.append, nested)
    return items


def find_all(kind: type, nested: Any) -> list[Any]:
    return [item for item in items_of(nested) if isinstance(item, kind)]
