"""One seed, split into a stream per purpose, so that no random step disturbs another."""

from __future__ import annotations

import secrets
import zlib
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from mrci.errors import MrciError


class Seeds:
    def __init__(self, random_state: object) -> None:
        self.used = False
        if random_state is None:
            self.seed = secrets.randbelow(10**9)
        elif isinstance(random_state, np.random.Generator):
            self.seed = int(random_state.integers(10**9))
        elif isinstance(random_state, Integral) and int(random_state) >= 0:
            self.seed = int(random_state)
        else:
            raise MrciError(
                "random_state must be a whole number of 0 or more, a NumPy Generator or None, "
                f"not {random_state!r}."
            )

    def stream(self, purpose: str, *position: int) -> np.random.Generator:
        self.used = True
        key = (zlib.crc32(purpose.encode()), *position)
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))

    def integer(self, purpose: str) -> int:
        return int(self.stream(purpose).integers(2**31 - 1))


@dataclass(frozen=True)
class Draws:
    count: int
    seeds: Seeds
