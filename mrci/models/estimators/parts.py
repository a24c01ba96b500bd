"""The estimators and splitters inside an estimator, and a copy in which all have a seed."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import Any


def is_a(estimator: Any, *classes: str) -> bool:
    """`isinstance` by name, for classes of libraries that need not be installed."""
    return any(parent.__name__ in classes for parent in type(estimator).__mro__)


def settings(part: Any) -> dict[str, Any]:
    return part.get_params(deep=False) if hasattr(part, "get_params") else {}


def parts(value: Any) -> Iterator[Any]:
    """Itself and all that it holds, also in lists and grids, which `get_params` does not open."""
    if isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from parts(item)
    elif isinstance(value, str | type) or is_a(value, "FrozenEstimator"):  # A clone shares these.
        return
    elif any(hasattr(value, method) for method in ("fit", "split", "get_params")):
        yield value
        yield from parts(settings(value))


def fresh_copy(estimator: Any) -> Any:
    try:
        from sklearn.base import clone
    except ImportError:
        return copy.deepcopy(estimator)
    return clone(estimator, safe=False)


def candidates(search: Any) -> list[Any]:
    """A search's estimator, with each of the estimators in its grid put in place."""
    grids = getattr(search, "param_grid", getattr(search, "param_distributions", []))
    found = []
    for grid in [grids] if isinstance(grids, dict) else grids:
        found += [
            fresh_copy(search.estimator).set_params(**{name: value})
            for name, values in grid.items()
            if isinstance(values, list | tuple)
            for value in values
            if hasattr(value, "predict")
        ] or [search.estimator]
    return found


def seeded_copy(estimator: Any, seed: int) -> Any:
    """An unfitted copy, with `seed` wherever the user left a `random_state` open."""
    fresh = fresh_copy(estimator)
    for part in parts(fresh):
        if hasattr(part, "set_params"):
            unset = [k for k, v in settings(part).items() if v is None]
            if seeds := {name: seed for name in unset if name.endswith("random_state")}:
                part.set_params(**seeds)
        elif getattr(part, "random_state", seed) is None:
            part.random_state = seed
    return fresh
