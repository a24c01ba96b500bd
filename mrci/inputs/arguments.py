"""Checks the arguments of `regress` and `conformal` before any data is touched."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from mrci.core import families
from mrci.core.glm import is_least_squares
from mrci.equations.base import Equation, GlmEquation, QuantileEquation
from mrci.errors import AlphaWarning, MrciError, one_of
from mrci.formula import Namespace, Table
from mrci.inputs.request import Request
from mrci.models.family_names import resolve_family
from mrci.models.seeds import Seeds
from mrci.models.specs import named_specs
from mrci.notices import Notices
from mrci.outcomes.joint_nodes import Draws
from mrci.parallel import check_options
from mrci.planning.problem import Options

MOST_REPLICATES, MOST_DRAWS = 1_000_000, 100_000


def checked_alpha(alpha: Any, notices: Notices | None = None) -> float:
    if not _is_share(alpha):
        hint = ""
        if isinstance(alpha, Real) and 1 < float(alpha) < 100:
            tail = min(float(alpha), 100 - float(alpha))
            hint = f" For {100 - tail:g}% coverage, pass alpha={tail / 100:g}."
        raise MrciError(f"alpha is the miscoverage, a number between 0 and 1, not {alpha!r}.{hint}")
    if alpha > 0.5:
        (notices or Notices()).warn(
            f"alpha is the miscoverage, so alpha={alpha:g} covers only {100 * (1 - alpha):g}%. "
            f"For {100 * alpha:g}% coverage, pass alpha={1 - alpha:g}.",
            AlphaWarning,
        )
    return float(alpha)


def checked_options(given: Mapping[str, Any]) -> Options:
    """`given` are the call's arguments by name."""
    predicts, target, taper = "alpha" in given, given["target"], given["taper"]
    one_of("se", given["se"], ["auto", "sandwich", "linearized", "bootstrap", None])
    one_of("missing", given["missing"], ["weight", "raise", "drop"])
    one_of("on_infeasible", given["on_infeasible"], ["relax", "raise"])
    one_of("target", target, ["all", *["missing"] * predicts, "treated"])
    check_count("n_boot", given["n_boot"], 2, MOST_REPLICATES)
    if given["draws"] is not None:
        check_count("draws", given["draws"], 1, MOST_DRAWS)
    check_options(given["n_jobs"], given["progress"])
    is_number = isinstance(taper, Real) and float(taper) > 1
    if not (is_number or taper is None or (isinstance(taper, str) and taper == "auto")):
        raise MrciError(
            f'taper must be "auto", None, or a multiple of an equal weight above 1, not {taper!r}.'
        )
    family = resolve_family(given["family"], given["link"], families.NegativeBinomial.name)
    seeds = Seeds(given["random_state"])
    return Options(
        family=family,
        loss=_loss(family, given["quantile"]),
        seeds=seeds,
        se=given["se"],
        n_boot=int(given["n_boot"]),
        draws=None if given["draws"] is None else Draws(int(given["draws"]), seeds),
        missing=given["missing"],
        relax=given["on_infeasible"] == "relax",
        taper=float(taper) if is_number else taper,
        target=target,
        n_jobs=given["n_jobs"],
        progress=given["progress"],
        predicts=predicts,
    )


def checked_request(given: Mapping[str, Any], table: Table, namespace: Namespace) -> Request:
    def column(argument: str) -> Any:
        name = given.get(argument)
        if name is None or isinstance(name, str):
            return table.own_name(name) if name else name
        way_out = "To cross several, combine them into a new column first."
        if not isinstance(name, list | tuple) or not all(isinstance(each, str) for each in name):
            way_out = (
                f"Add the values to the data, as in data.assign({argument}=...), and pass "
                f'{argument}="{argument}".'
            )
        raise MrciError(
            f"{argument} must be the name of one column, not {type(name).__name__}. {way_out}"
        )

    design = {k: column(k) for k in ("weights", "strata", "cluster", "fpc") if given[k] is not None}
    treatment, target, has_visits = given["treatment"], given["target"], given["visit"] is not None
    if treatment is not None and not named_specs(treatment, "treatment"):
        raise MrciError('treatment= is empty. For a randomised trial, pass treatment="arm ~ 1".')
    if target == "treated" and treatment is None:
        raise MrciError('target="treated" needs treatment=, as in treatment="arm ~ age + sex".')
    if target == "missing" and (treatment is not None or has_visits):
        raise MrciError(
            f'target="missing" cannot be used with {"visit" if has_visits else "treatment"}=, '
            'whose intervals are for everyone. Use target="all".'
        )
    if has_visits and given["missing"] != "weight":
        raise MrciError(
            f'missing="{given["missing"]}" cannot be used with visit=, where earlier visits always '
            "have gaps. Leave it out."
        )
    return Request(
        given["formula"],
        namespace,
        propensity=given["propensity"],
        outcome=given["outcome"],
        balance=given["balance"],
        scale=given.get("scale"),
        by=column("by"),
        order=_checked_order(given["order"], table),
        treatment=treatment,
        subject=column("subject"),
        visit=column("visit"),
        design=design,
    )


def _checked_order(order: Any, table: Table) -> str | list[str] | None:
    if order is None or (isinstance(order, str) and order == "auto"):
        return order
    is_listed = isinstance(order, list | tuple | np.ndarray | pd.Index)
    if not is_listed or not all(isinstance(name, str) for name in order):
        raise MrciError(
            f'order must be "auto" or a list of the incomplete columns\' names, not {order!r}.'
        )
    return [table.own_name(str(name)) for name in order]


def _loss(family: families.Family, quantile: Any) -> Equation:
    if isinstance(family, families.NegativeBinomial) and family.alpha is None:
        raise MrciError(
            "The negative binomial is for outcome models, as in mrci.glm(..., "
            'family="negative_binomial"). For the analysis use family="poisson", whose standard '
            "errors allow for overdispersion."
        )
    if quantile is None:
        return GlmEquation(family)
    if not _is_share(quantile):
        raise MrciError(
            f"quantile must be one number between 0 and 1, such as 0.5, not {quantile!r}."
        )
    if not is_least_squares(family):
        raise MrciError(
            "quantile= fits a linear quantile regression, which has no family or link. Leave them "
            "out, and give an outcome model its law with mrci.glm(..., family=...)."
        )
    return QuantileEquation(float(quantile))


def check_count(argument: str, value: Any, least: int, most: int | None = None) -> None:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise MrciError(f"{argument} must be a whole number of {least} or more, not {value!r}.")
    if most is not None and int(value) > most:
        raise MrciError(f"{argument}={int(value):,} is over the limit of {most:,}. Use fewer.")


def _is_share(value: Any) -> bool:
    return isinstance(value, Real) and 0 < float(value) < 1
