"""Names for the array types that pass between layers."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.floating[Any]]
IntArray = NDArray[np.integer[Any]]
BoolArray = NDArray[np.bool_]


class Frame(Protocol):
    """A pandas, polars or Arrow table, or a record array."""

    @property
    def shape(self) -> tuple[int, ...]: ...


Data = Frame | Mapping[Any, Any] | Sequence[Mapping[Any, Any]]
