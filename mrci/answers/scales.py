"""The scales on which answers are compared and given limits, and what ratios are called."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from mrci.equations.base import Equation
from mrci.errors import MrciError
from mrci.formula import Response

_RATIOS = {"binomial": "Risk ratio", "poisson": "Rate ratio", "negative_binomial": "Rate ratio"}
_BY_LINK = {"logit": "Odds ratio", "cloglog": "Hazard ratio"}


@dataclass(frozen=True)
class Ratio:
    """A difference of d on the linear predictor's scale is a ratio of `base` to the power d."""

    name: str
    base: float = math.e

    def of(self, differences: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return self.base**differences


def link_name(equation: Equation) -> str:
    family = equation.family
    return family.link_name if family else "identity"


def ratio_of_link(family: str, link: str) -> Ratio | None:
    if link == "log":
        return Ratio(_RATIOS.get(family, "Ratio of means"))
    return Ratio(_BY_LINK[link]) if link in _BY_LINK else None


def ratio_of_logs(equation: Equation, response: Response) -> Ratio | None:
    """If the left side is a logarithm, and is modelled as it stands."""
    base = response.log_base
    if base is None or link_name(equation) != "identity":
        return None
    return Ratio("Ratio of geometric means" if equation.family else "Ratio of quantiles", base)


def ratio_of_coefficients(equation: Equation, response: Response) -> Ratio:
    family, link = equation.family, link_name(equation)
    ratio = ratio_of_link(family.name if family else "", link) or ratio_of_logs(equation, response)
    if ratio is None:
        raise MrciError(
            f'exponentiate=True gives no ratio here: the link is {link}, and "{response.name}" is '
            "not modelled as a logarithm. Leave it out, or compare means with "
            'contrasts(column, kind="ratio").'
        )
    return ratio
