"""From what a user writes as `family=` and `link=` to a family."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from statsmodels.genmod import families as sm_families
from statsmodels.genmod.families import links

from mrci.arrays import FloatArray
from mrci.core import families
from mrci.core.families import Family
from mrci.core.levels import OfLevels
from mrci.core.multinomial import Multinomial
from mrci.core.ordinal import Ordinal
from mrci.errors import MrciError, counted, one_of, quoted

FamilyLike: TypeAlias = "str | sm_families.Family | type[sm_families.Family]"
LinkLike: TypeAlias = "str | links.Link | type[links.Link]"

_FAMILIES: dict[type[Family], type] = {
    families.Gaussian: sm_families.Gaussian,
    families.Binomial: sm_families.Binomial,
    families.Poisson: sm_families.Poisson,
    families.NegativeBinomial: sm_families.NegativeBinomial,
    families.Gamma: sm_families.Gamma,
    families.InverseGaussian: sm_families.InverseGaussian,
}
_KINDS: list[type[Family]] = [*_FAMILIES, Ordinal, Multinomial]
_BY_NAME = {family.name: family for family in _KINDS}

_FOR_CHANCES = {
    "logit": links.Logit,
    "probit": links.Probit,
    "cloglog": links.CLogLog,
    "loglog": links.LogLog,
    "cauchit": links.Cauchy,
}
_LINKS = {
    "identity": links.Identity,
    "log": links.Log,
    "sqrt": links.Sqrt,
    "inverse": links.InversePower,
    "inverse_squared": links.InverseSquared,
    **_FOR_CHANCES,
}


def resolve_family(family: Any, link: Any) -> Family:
    """`family` is a name, or a statsmodels family; `link` a name, a statsmodels link or None."""
    if isinstance(family, str):
        name = family.lower().replace(".", "_").replace(" ", "_")
        one_of("family", name, _BY_NAME)
        kind = _BY_NAME[name]
    else:
        kind = _matching(family)
    is_instance = isinstance(family, sm_families.Family)
    if link is not None:
        link = _resolve_link(link, kind)
    else:
        link = family.link if is_instance else kind.default_link()
    if is_instance and kind is families.NegativeBinomial:
        return families.NegativeBinomial(link, float(family.alpha))
    return kind(link)


def _matching(family: Any) -> type[Family]:
    given = family if isinstance(family, type) else type(family)
    for ours, theirs in _FAMILIES.items():
        if issubclass(given, theirs):
            return ours
    names = ", ".join(repr(name) for name in _BY_NAME)
    raise MrciError(
        f"family must be one of {names}, or the statsmodels family of the same name, not "
        f"{given.__name__}."
    )


def _resolve_link(link: Any, kind: type[Family]) -> Any:
    if isinstance(link, type) and issubclass(link, links.Link):
        link = link()
    if not isinstance(link, links.Link):
        name = link.lower() if isinstance(link, str) else link
        one_of("link", name, _LINKS)
        link = _LINKS[name]()
    if issubclass(kind, OfLevels) and type(link).__name__.lower() not in kind.links:
        raise MrciError(
            f'family="{kind.name}" has no {type(link).__name__.lower()} link. Leave out link=, or '
            f"pass one of {quoted(kind.links)}."
        )
    if isinstance(link, links.Logit) and not issubclass(kind, families.OfChances):
        raise MrciError(
            f"The {type(link).__name__.lower()} link is for a probability, but the family is "
            f'"{kind.name}". Pass family="binomial" too, or choose another link.'
        )
    return link


def check_range(family: Family, y: FloatArray, who: str, name: str) -> None:
    """Raise if the observed values `y` of `name` are not ones that the family can produce."""
    outside = y[family.outside(y)]
    if not len(outside):
        return
    way_out = "Correct them, or choose another family."
    if isinstance(family, families.Binomial) and len(np.unique(y)) == 2:
        way_out = f"Put the event on the left, as in I({name} == {y.max():g})."
    raise MrciError(
        f'{who} has the {family.name} family, which needs {family.needs}, but "{name}" is out of '
        f"range in {counted(len(outside), 'row')} (such as {outside[0]:g}). {way_out}"
    )
