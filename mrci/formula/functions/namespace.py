"""The caller's functions, constants and modules, held in a way that survives pickling."""

from __future__ import annotations

import importlib
import inspect
from collections import ChainMap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from mrci.formula.functions.snapshot import is_installed, snapshot

_LONGEST_SETTING = 1_000
_SCALARS = (bool, int, float, str, np.number, np.bool_)


@dataclass(frozen=True)
class Reference:
    """One of the caller's objects, or an attribute of it. Modules are kept by name."""

    root: Any
    path: tuple[str, ...] = ()
    is_module: bool = False

    def resolve(self) -> Any:
        found = importlib.import_module(self.root) if self.is_module else self.root
        for attribute in self.path:
            found = getattr(found, attribute)
        return found

    def frozen(self) -> Reference:
        """The object as it is now, with the globals and closures that it reads."""
        if self.is_module and is_installed(importlib.import_module(self.root)):
            return self
        found = self.resolve()
        copy = snapshot(found)
        return self if copy is found else Reference(copy)

    def __reduce__(self) -> tuple[Any, ...]:
        if self.is_module:
            return Reference, (self.root, self.path, True)
        from joblib import wrap_non_picklable_objects

        root = self.root
        # patsy's contrasts refuse to be pickled, though their attributes can be.
        is_patsy = type(root).__module__.startswith("patsy.")
        parts = [type(root), vars(root)] if is_patsy else [root]
        # Plain pickle cannot carry a lambda, or a notebook's function, to another process.
        return _restore, (wrap_non_picklable_objects(parts, keep_wrapper=False), self.path)

    def __deepcopy__(self, memo: object) -> Reference:
        return self


def _restore(parts: list[Any], path: tuple[str, ...]) -> Reference:
    if len(parts) == 1:
        return Reference(parts[0], path)
    instance = object.__new__(parts[0])
    vars(instance).update(parts[1])
    return Reference(instance, path)


class Namespace:
    """The names visible where the user called the package."""

    def __init__(self, variables: Mapping[str, Any] | None = None) -> None:
        self._variables = {} if variables is None else variables

    def references(self, names: Iterable[str]) -> dict[str, Reference]:
        """What the first part of each dotted name stands for, unless it could be data."""
        found = {}
        for name in {name.partition(".")[0] for name in names}:
            value = self._variables.get(name)
            if isinstance(value, ModuleType):
                found[name] = Reference(value.__name__, is_module=True)
            elif callable(value) or hasattr(value, "code_without_intercept"):
                found[name] = Reference(value)
            elif (constant := as_constant(value)) is not None:
                found[name] = Reference(constant)
        return found


def as_constant(value: object) -> Any:
    """A copy of a scalar, or of a short sequence or dict of them. Otherwise None."""
    if isinstance(value, _SCALARS):
        return value.item() if isinstance(value, np.generic) else value
    is_vector = isinstance(value, np.ndarray) and value.ndim == 1
    if is_vector or isinstance(value, list | tuple | range | set | frozenset | dict):
        items: Any = value
        if len(items) > _LONGEST_SETTING or not all(isinstance(item, _SCALARS) for item in items):
            return None
        if isinstance(value, dict):
            return dict(value) if all(isinstance(v, _SCALARS) for v in value.values()) else None
        return tuple(map(as_constant, items))
    return None


def capture_namespace() -> Namespace:
    """The namespace of the first stack frame outside the package."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] == "mrci":
        frame = frame.f_back
    if frame is None:
        return Namespace()
    return Namespace(ChainMap(dict(frame.f_locals), frame.f_globals))
