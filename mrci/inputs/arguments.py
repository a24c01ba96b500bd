"""Checks the arguments of `regress` and `conformal` before any data is touched."""

from __future__ import annotations

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mrci.errors import AlphaWarning, MrciError
from mrci.formula import Table
from mrci.inputs.options import Options
from mrci.inputs.request import Request
from mrci.models.specs import named_specs
from mrci.notices import Notices


def checked_alpha(alpha: Any, notices: Notices | None = None) -> float:
    if not (isinstance(alpha, Real) and 0 < float(alpha) < 1):
        hint = ""
        if isinstance(alpha, Real) and 1 < float(alpha) < 100:
            tail = min(float(alpha), 100 - float(alpha))
            hint = f" For {100 - tail:g}% coverage, pass alpha={tail / 100:g}."
        raise MrciError(f"alpha is the miscoverage, a number between 0 and 1, not {alpha!r}.{hint}")
    if (alpha := float(alpha)) > 0.5:
        (notices or Notices()).warn(
            f"alpha is the miscoverage, so alpha={alpha:g} covers only {100 * (1 - alpha):g}%. "
            f"For {100 * alpha:g}% coverage, pass alpha={1 - alpha:g}.",
            AlphaWarning,
        )
    return alpha


def column_named(table: Table, argument: str, name: Any) -> Any:
    """The data's own spelling of the column that an argument names, or None."""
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


def design_columns(weights: Any, strata: Any, cluster: Any, fpc: Any) -> dict[str, str]:
    given = {"weights": weights, "strata": strata, "cluster": cluster, "fpc": fpc}
    return {argument: name for argument, name in given.items() if name is not None}


def checked_request(request: Request, table: Table, options: Options) -> Request:
    treatment, target, has_visits = request.treatment, options.target, request.visit is not None
    if treatment is not None and not named_specs(treatment, "treatment"):
        raise MrciError('treatment= is empty. For a randomised trial, pass treatment="arm ~ 1".')
    if target == "treated" and treatment is None:
        raise MrciError('target="treated" needs treatment=, as in treatment="arm ~ age + sex".')
    if target == "missing" and (treatment is not None or has_visits):
        raise MrciError(
            f'target="missing" cannot be used with {"visit" if has_visits else "treatment"}=, '
            'whose intervals are for everyone. Use target="all".'
        )
    if (
        isinstance(request.order, str)
        and request.order == "joint"
        and (treatment is not None or has_visits)
    ):
        raise MrciError(
            f'order="joint" cannot be used with {"visit" if has_visits else "treatment"}=, which '
            "needs a selection for each step. Leave out order=, or list the incomplete columns."
        )
    if has_visits and options.missing != "weight":
        raise MrciError(
            f'missing="{options.missing}" cannot be used with visit=, where earlier visits always '
            "have gaps. Leave it out."
        )
    return replace(
        request,
        by=column_named(table, "by", request.by),
        order=_checked_order(request.order, table),
        subject=column_named(table, "subject", request.subject),
        visit=column_named(table, "visit", request.visit),
        design={k: column_named(table, k, name) for k, name in request.design.items()},
    )


def _checked_order(order: Any, table: Table) -> str | list[str] | None:
    if order is None or (isinstance(order, str) and order in ("auto", "joint")):
        return order
    is_listed = isinstance(order, list | tuple | np.ndarray | pd.Index)
    if not is_listed or not all(isinstance(name, str) for name in order):
        raise MrciError(
            'order must be "auto", "joint" or a list of the incomplete columns\' names, not '
            f"{order!r}."
        )
    return [table.own_name(str(name)) for name in order]
