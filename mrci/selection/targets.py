"""Whom an interval must cover, and the weights and moments that this calls for."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from scipy import special

from mrci.arrays import BoolArray, FloatArray
from mrci.core.weights import EmpiricalLikelihood, ExponentialTilt, Form


class Population(ABC):
    name: ClassVar[str]
    form: ClassVar[Form]
    whom: ClassVar[str]
    needs_missing_response: ClassVar[bool] = False

    @abstractmethod
    def rows(self, complete: BoolArray) -> BoolArray: ...

    @abstractmethod
    def propensity_moment(self, chance: FloatArray, n: int) -> FloatArray:
        """The function of a propensity that makes the right weights a member of the form."""


class Everyone(Population):
    name = "all"
    form = EmpiricalLikelihood()
    whom = "new rows from the whole population, complete or not"

    def rows(self, complete: BoolArray) -> BoolArray:
        return np.ones_like(complete)

    def propensity_moment(self, chance: FloatArray, n: int) -> FloatArray:
        return chance


class Unobserved(Population):
    name = "missing"
    form = ExponentialTilt()
    whom = "rows whose response is missing"
    needs_missing_response = True

    def rows(self, complete: BoolArray) -> BoolArray:
        return ~complete

    def propensity_moment(self, chance: FloatArray, n: int) -> FloatArray:
        return special.logit(np.clip(chance, 1 / n, 1 - 1 / n))


EVERYONE = Everyone()
POPULATIONS = {population.name: population for population in (EVERYONE, Unobserved())}
