"""From `family=`, `link=` and `quantile=` to an equation."""

from __future__ import annotations

import importlib
import pkgutil
from functools import cache
from numbers import Real
from typing import Any

from mrci import equations
from mrci.core.families import Family, NegativeBinomial
from mrci.core.glm import is_least_squares
from mrci.core.multinomial import Multinomial
from mrci.core.ordinal import Ordinal
from mrci.equations.base import Equation
from mrci.equations.glm import GlmEquation
from mrci.equations.levels import MultinomialEquation, OrdinalEquation
from mrci.equations.negative_binomial import NegativeBinomialEquation
from mrci.equations.quantile import QuantileEquation
from mrci.errors import MrciError
from mrci.models.family_names import resolve_family


def chosen_equation(family: Any, link: Any, quantile: Any) -> tuple[Equation, Family]:
    """The equation, and the family that a model of the response has by default."""
    _import_equations()
    named: dict[Any, Any] = {kind.name: kind for kind in Equation.__subclasses__() if kind.name}
    if isinstance(family, str) and family in named:
        if link is not None or quantile is not None:
            raise MrciError(f'family="{family}" takes no link= or quantile=. Leave them out.')
        return named[family](), resolve_family("gaussian", None)
    family = resolve_family(family, link)
    if quantile is None:
        return _of_family(family), family
    if not (isinstance(quantile, Real) and 0 < float(quantile) < 1):
        raise MrciError(
            f"quantile must be one number between 0 and 1, such as 0.5, not {quantile!r}."
        )
    if not is_least_squares(family):
        raise MrciError(
            "quantile= fits a linear quantile regression, which has no family or link. Leave them "
            "out, and give an outcome model its law with mrci.glm(..., family=...)."
        )
    return QuantileEquation(float(quantile)), family


def _of_family(family: Family) -> Equation:
    if isinstance(family, Ordinal):
        return OrdinalEquation(family)
    if isinstance(family, Multinomial):
        return MultinomialEquation(family)
    if isinstance(family, NegativeBinomial) and family.alpha is None:
        return NegativeBinomialEquation(family)
    return GlmEquation(family)


@cache
def _import_equations() -> None:
    """Every file of this folder, so that a new equation need not be listed anywhere."""
    for module in pkgutil.iter_modules(equations.__path__, "mrci.equations."):
        importlib.import_module(module.name)
