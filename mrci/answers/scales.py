"""The scales on which answers are compared and given limits, and what ratios are called."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from mrci.core.families import Binomial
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
    """That of the fitted values."""
    family = equation.fitted_family
    return family.link_name if family else "identity"


def fitted_noun(equation: Equation) -> str:
    if equation.levels:
        return "share"
    if family := equation.fitted_family:
        return "risk" if isinstance(family, Binomial) else "mean"
    return "fitted value" if equation.is_smooth else "quantile"


def ratio_of_link(family: str, link: str) -> Ratio | None:
    if link == "log":
        return Ratio(_RATIOS.get(family, "Ratio of means"))
    return Ratio(_BY_LINK[link]) if link in _BY_LINK else None


def ratio_of_logs(equation: Equation, response: Response) -> Ratio | None:
    """If the left side is a logarithm, and is modelled as it stands."""
    base = response.log_base
    if base is None or link_name(equation) != "identity":
        return None
    noun = "geometric mean" if equation.family else fitted_noun(equation)
    return Ratio(f"Ratio of {noun}s", base)


def ratio_of_coefficients(equation: Equation, response: Response) -> Ratio:
    if name := equation.ratio_name:
        return Ratio(name)
    family = equation.family
    of_link = ratio_of_link(family.name, family.link_name) if family else None
    if ratio := of_link or ratio_of_logs(equation, response):
        return ratio
    cause = f'the link is {link_name(equation)}, and "{response.name}" is not modelled as a '
    cause += "logarithm"
    if not family and equation.is_smooth:
        cause = f"the coefficients of this model ({equation.label}) are not logarithms of ratios"
    raise MrciError(
        f"exponentiate=True gives no ratio here: {cause}. Leave it out, or compare means with "
        'contrasts(column, kind="ratio").'
    )
