"""Finds everything outside itself that a watched call can have read, and guards it.

The search starts at the call's arguments and at the globals that its lines name. From each object
it goes on to the attributes that any of those lines names, and to every item of a container. That
finds more than was read, and never less. Native code cannot be searched, so it must be known.
"""

from __future__ import annotations

import builtins
import collections
import functools
import gc
import operator
import sys
import types
from typing import Any, Callable, Iterable, Mapping, NamedTuple

import torch
from torch import Tensor

from ... import _torch_versions as versions
from ..calls import is_plain
from ..hooks import Hook
from ..refusals import Refused, Unsettled
from .operators import names
from .python_code import Mentions, Ran, Trace, place_of

MAX_ITEMS = 256  # of a container: each is checked with every call
_ABSENT = object()
_LRU_CACHE = type(functools.lru_cache()(len))
_PURE_BUILTINS = names(
    """
    abs all any bool complex dict divmod enumerate filter float frozenset int isinstance issubclass
    len list map max min object pow range reversed round set slice sorted str sum super tuple type
    zip
    """
)
_PURE = {id(getattr(builtins, name)) for name in _PURE_BUILTINS} | {id(operator.sub)}
_TORCH_SWITCHES = ("is_grad_enabled", "_get_tracing_state", "is_autocast_enabled")
_CONTAINERS = (tuple, list, set, frozenset, dict)
# Native classes whose instances hold only items and attributes.
_TRANSPARENT = (*_CONTAINERS, collections.OrderedDict, types.SimpleNamespace, object, int, str)
_CHANGING_METHODS = names(
    """
    append extend insert pop popitem remove discard clear add update setdefault sort reverse
    move_to_end __setitem__ __delitem__
    """
)


class Guard(NamedTuple):
    """`read(*arguments)` gave `value` when the call was watched.

    A partial for each would make a small step a fiftieth slower.
    """

    read: Callable[..., object]
    arguments: tuple[object, ...]
    value: object
    name: str

    @staticmethod
    def of(name: str, read: Callable[..., object], *arguments: object) -> Guard:
        return Guard(read, arguments, read(*arguments), name)


def first_changed(guards: Iterable[Guard]) -> str | None:
    """The name of a value that is no longer what it was; None if all are."""
    for read, arguments, value, name in guards:
        now = read(*arguments)
        if now is not value and not (type(now) is type(value) and is_plain(now) and now == value):
            return name
    return None


class Reads:
    """The guards and the outside tensors of a traced call. Raises if the call has an effect."""

    def __init__(self, trace: Trace, roots: Mapping[str, object]) -> None:
        self.guards: list[Guard] = []
        self.tensors: list[tuple[Tensor, str]] = []
        self._trace = trace
        self._mentions = Mentions(trace)
        self._visited: dict[int, object] = {}
        self._guarded: set[tuple[int, object]] = set()
        self._functions_found: set[int] = set()

        try:
            self._search(roots)
        except Refused:
            # A store is the better reason, unless it is only the bookkeeping of native code.
            if self._mentions.store is None or trace.calls_unseen_code:
                raise
        for refusal in (trace.refusal, self._mentions.store):
            if refusal is not None:
                raise refusal
        self._check_all_code_was_found()

    def _search(self, roots: Mapping[str, object]) -> None:
        for name, root in roots.items():
            self._visit(root, name)
        for ran, name in self._mentions.globals:
            self._guard_item(ran.globals, name, name)
            if name not in ran.globals:
                self._visit(ran.builtins.get(name), name)
        for ran, name in self._mentions.imports:
            self._visit_import(ran, name)

    def may_read_attributes_of(self, tensor: Tensor) -> bool:
        """Of those that someone has set on it. Reading torch's own is recorded."""
        return not self._mentions.attributes.isdisjoint(vars(tensor))

    def _guard(self, name: str, read: Callable[..., object], *arguments: object) -> None:
        guard = Guard.of(name, read, *arguments)
        self.guards.append(guard)
        self._visit(guard.value, name)

    def _guard_item(self, holder: Mapping[Any, object], key: object, name: str) -> None:
        if (id(holder), key) not in self._guarded:
            self._guarded.add((id(holder), key))
            self._guard(name, type(holder).get, holder, key, _ABSENT)

    def _visit(self, value: object, name: str) -> None:
        if value is _ABSENT or is_plain(value) or id(value) in self._visited:
            return
        self._visited[id(value)] = value  # which also keeps its id from being used again

        if _is_random(value):
            raise Refused(f"it draws random numbers, with `{name}`")
        if isinstance(value, Tensor):
            self.tensors.append((value, name))
            self._visit_attributes(vars(value), name)
        elif isinstance(value, types.ModuleType):
            self._visit_module(value, name)
        elif isinstance(value, types.FunctionType):
            self._visit_function(value, name)
        elif isinstance(value, types.BuiltinFunctionType):
            self._check_native_function(value, name)
        elif isinstance(value, type):
            self._visit_class(value, name)
        elif isinstance(value, _LRU_CACHE):
            self._visit_cache(value, name)
        elif type(value).__module__ != "typing" and type(value).__name__ != "ufunc":
            parts = _parts_of_wrapper(value)
            if parts is None:
                self._visit_object(value, name)
            for part in parts or ():
                self._visit(part, name)

    def _visit_attributes(self, attributes: Mapping[str, object], owner: str) -> None:
        for name in sorted(self._mentions.attributes.intersection(attributes)):
            self._guard_item(attributes, name, f"{owner}.{name}")

    def _visit_import(self, ran: Ran, name: str) -> None:
        """The bytecode does not say here whether the import is relative, so both are visited."""
        package = ran.globals.get("__package__") or ""
        candidates = [name, name.partition(".")[0]]
        while package:
            candidates.append(f"{package}.{name}".rstrip("."))
            package = package.rpartition(".")[0]
        for candidate in filter(None, candidates):
            self._guard_item(sys.modules, candidate, candidate)

    def _visit_module(self, module: types.ModuleType, name: str) -> None:
        package = module.__name__.partition(".")[0]
        if package in ("math", "typing"):
            return
        if package != "torch":
            self._visit_attributes(vars(module), name)
            return
        # torch is taken not to change. Its operators are recorded, and its Python is traced.
        for attribute in sorted(self._mentions.attributes.intersection(vars(module))):
            value = vars(module)[attribute]
            if isinstance(value, (types.ModuleType, types.BuiltinFunctionType)):
                self._visit(value, f"{name}.{attribute}")

    def _visit_function(self, function: types.FunctionType, name: str) -> None:
        self._visit(vars(function).get("__wrapped__"), name)  # under one of torch's decorators
        self._visit_attributes(vars(function), name)
        code = function.__code__
        if (id(code), id(function.__globals__)) not in self._trace.ran:
            return
        self._functions_found.add(id(code))
        # A notebook's autoreload gives a function new code in place.
        self.guards.append(Guard.of(name, getattr, function, "__code__"))
        for defaults in ("__defaults__", "__kwdefaults__"):
            if getattr(function, defaults):
                self._guard(f"{name}'s defaults", getattr, function, defaults)
        for variable, cell in zip(code.co_freevars, function.__closure__ or ()):
            self._guard(variable, _contents_of, cell)

    def _check_native_function(self, function: types.BuiltinFunctionType, name: str) -> None:
        if id(function) in _PURE or function.__module__ == "math" or _is_operator(function):
            return
        self._refuse_unseen(name)

    def _refuse_unseen(self, name: str) -> None:
        self._trace.calls_unseen_code = True
        raise Unsettled(f"it uses `{name}`, which is native code that we cannot see into")

    def _visit_class(self, cls: type, name: str) -> None:
        if issubclass(cls, torch.autograd.Function):
            self._refuse_unseen(f"{name}.apply")
        is_torchs = cls.__module__.partition(".")[0] == "torch"
        if is_torchs and not issubclass(cls, torch.nn.Module):
            return
        if id(cls) in _PURE or issubclass(cls, BaseException):
            return
        # A class that lacks an attribute is guarded too, if it could come to hide a base's.
        attributes: set[str] = set()
        for base in reversed(cls.__mro__):
            if not _is_native(base):
                attributes.update(self._mentions.attributes.intersection(vars(base)))
                for attribute in sorted(attributes):
                    self._guard(f"{name}.{attribute}", vars(base).get, attribute, _ABSENT)
            elif base not in _TRANSPARENT and base.__module__ != "typing":
                self._refuse_unseen(name)

    def _visit_cache(self, cache: Any, name: str) -> None:
        """A functools.lru_cache answers as it did before; what it answers with must not change."""
        self._visit(cache.__wrapped__, name)
        for held in gc.get_referents(cache):
            is_table = type(held) is dict and held is not vars(cache)
            for entry in held.values() if is_table else [held]:
                is_bookkeeping = type(entry).__name__ == "_lru_list_elem" or entry is vars(cache)
                if not (is_bookkeeping or isinstance(entry, type) or type(entry) is object):
                    self._visit(entry, f"{name}()")

    def _visit_object(self, value: object, name: str) -> None:
        cls = type(value)
        if cls.__module__.partition(".")[0] == "torch" and _is_native(cls):
            self._refuse_unseen(name)
        if "__dict__" in self._mentions.attributes:
            raise Refused(f"it may read any attribute of `{name}`, through `__dict__`")
        self._visit_class(cls, name)
        if isinstance(value, _CONTAINERS):
            self._visit_items(value, name)

        attributes = getattr(value, "__dict__", None)
        for attribute in sorted(self._mentions.attributes):
            inherited = _class_attribute(cls, attribute)
            if isinstance(inherited, types.MemberDescriptorType):  # one of `__slots__`
                self._guard(f"{name}.{attribute}", getattr, value, attribute, _ABSENT)
            elif attributes is not None and (attribute in attributes or inherited is not _ABSENT):
                self._guard_item(attributes, attribute, f"{name}.{attribute}")
        if isinstance(value, torch.nn.Module):
            for registry in (value._parameters, value._buffers, value._modules):
                self._visit_attributes(registry, name)

    def _visit_items(self, container: Any, name: str) -> None:
        if len(container) > MAX_ITEMS:
            raise Refused(f"it reads `{name}`, which has too many items to check with each call")
        if isinstance(container, (tuple, frozenset)):
            for item in container:
                self._visit(item, f"{name}[...]")
            return

        may_change = self._mentions.changes_items or self._mentions.attributes & _CHANGING_METHODS
        if may_change and not name.endswith("_hooks"):  # calling an nn.Module only reads its hooks
            raise Unsettled(f"it may store something in `{name}`")
        self.guards.append(Guard.of(name, len, container))
        if isinstance(container, dict):
            for key in list(container):
                self._guard(f"{name}[{key!r}]", dict.get, container, key, _ABSENT)
        else:
            for index in range(len(container)):
                self._guard(f"{name}[{index}]", _item_at, container, index)

    def _check_all_code_was_found(self) -> None:
        """Code that ran, and that the search never met, may have read what nothing guards."""
        found = set(self._functions_found)
        for ran in self._trace.ran.values():  # functions that the call made itself
            found.update(id(constant) for constant in ran.code.co_consts)
        for ran in self._trace.ran.values():
            if id(ran.code) not in found:
                raise Unsettled(f"we cannot tell how it came to run {place_of(ran.code)}")


def _parts_of_wrapper(value: object) -> list[object] | None:
    """What a hook, a method, a property or a partial leads to; None for any other object."""
    if isinstance(value, Hook):
        return [value.original]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, (staticmethod, classmethod)):
        return [value.__func__]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, slice):
        return [value.start, value.stop, value.step]
    is_field = type(value).__name__ in ("member_descriptor", "_tuplegetter", "itemgetter")
    return [] if is_field else None


def _is_random(value: object) -> bool:
    """Whether it is one of Python's or numpy's generators, or a method of one."""
    is_method = isinstance(value, (types.MethodType, types.BuiltinMethodType))
    owner = getattr(value, "__self__", None) if is_method else value
    return type(owner).__module__.startswith(("random", "numpy.random"))


def _is_operator(function: types.BuiltinFunctionType) -> bool:
    """Whether the recording sees each call of this native function, or it only reads a switch."""
    name = function.__name__
    if name in _TORCH_SWITCHES:
        return True
    return any(getattr(home, name, None) is function for home in versions.OPERATOR_NAMESPACES)


def _is_native(cls: type) -> bool:
    """Whether the class itself, leaving aside its bases, has methods that are not Python."""
    for member in vars(cls).values():
        if isinstance(member, (types.WrapperDescriptorType, types.MethodDescriptorType)):
            if member.__objclass__ is cls:
                return True
        elif isinstance(member, types.BuiltinFunctionType) and member.__self__ is cls:
            return True
    return False


def _class_attribute(cls: type, name: str) -> object:
    for base in cls.__mro__:
        if name in vars(base):
            return vars(base)[name]
    return _ABSENT


def _contents_of(cell: Any) -> object:
    try:
        return cell.cell_contents
    except ValueError:  # the variable has no value yet
        return _ABSENT


def _item_at(container: list[object] | set[object], index: int) -> object:
    items = container if isinstance(container, list) else list(container)
    return items[index] if index < len(items) else _ABSENT
