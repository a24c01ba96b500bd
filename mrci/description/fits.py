"""The figures that take a call of `regress`: standard errors, and corrections for the gaps."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
from scipy import special

from mrci.api import regress
from mrci.arrays import BoolArray, FloatArray
from mrci.description.cohort import Cohort
from mrci.description.variables import DescribedColumn
from mrci.errors import MrciError, MrciWarning
from mrci.formula import Column, Formula, Terms, capture_namespace, quote
from mrci.models.specs import Chain, Glm, Learner, named_specs


@dataclass(frozen=True)
class GroupEstimates:
    """For everyone and then each group, as in `Cohort.members`."""

    values: FloatArray
    errors: FloatArray


@dataclass(frozen=True)
class ReadModel:
    name: str
    spec: Glm | Learner
    terms: Terms


class ColumnFits:
    """`remarks` gathers the fits' warnings by column, for the table to give as one."""

    def __init__(
        self, cohort: Cohort, models: Mapping[str, Any], with_errors: bool, random_state: Any
    ) -> None:
        self._cohort, self.with_errors, self._seed = cohort, with_errors, random_state
        self._models = {role: self._read(role, given) for role, given in models.items()}
        self.remarks: dict[str, list[str]] = {}
        self.seeds: set[int] = set()
        self.corrects = any(self._models.values())
        if not self.corrects and any(given is not None for given in models.values()):
            raise MrciError("propensity= and outcome= hold no model. Give one, or leave them out.")
        self._value, self._weight = map(cohort.unused_name, ("described", "weight"))
        self._design, shared = dict(cohort.design), self._shared_columns()
        self._group = cohort.groups.column if cohort.groups else None
        # The fits recode the column of groups, which must not change the design.
        for argument in [k for k, name in cohort.design.items() if name == self._group]:
            self._design[argument] = cohort.unused_name(argument)
            shared[self._design[argument]] = cohort.table.unchecked(cohort.design[argument])
        self._table = cohort.table.replace(shared)
        self._first_failure: str | None = None
        self._has_corrected = False

    def _read(self, role: str, given: Any) -> list[ReadModel]:
        models = []
        for name, who, spec in named_specs(given, role):
            if isinstance(spec, Chain):
                _refuse_left_side(f"{who} is a chain")
            formula = Formula(spec.formula, who, capture_namespace())
            if formula.left is not None:
                _refuse_left_side(f'{who} has "{formula.left}" on its left')
            models.append(ReadModel(name, spec, formula.terms(self._cohort.source, _refuse_dot)))
        return models

    @property
    def predictors(self) -> list[str]:
        models = [model for own in self._models.values() for model in own]
        return list(dict.fromkeys(name for model in models for name in model.terms.columns))

    def _shared_columns(self) -> dict[str, Column]:
        cohort, columns = self._cohort, {}
        for name in self.predictors:
            column = cohort.per_unit(name, cohort.source.unchecked(name))
            if column is None:
                raise MrciError(
                    f'A working model uses "{name}", which changes within subjects. Give visit= '
                    "too, to use its value at the first visit."
                )
            if cohort.unit == "subject" and name not in cohort.design.values():
                columns[name] = replace(column, values=cohort.in_table(column.values, np.nan))
        return columns

    def observed_errors(self, column: DescribedColumn, values: FloatArray) -> FloatArray:
        """Of each group's mean among those who have the column, as R's `svyby` gives them."""
        cohort, errors = self._cohort, []
        for members in cohort.members().values():
            used = members & column.known
            if not self.with_errors or used.sum() < 2:
                errors.append(np.nan)
                continue
            if np.ptp(values[used]) == 0:
                errors.append(0.0)
                continue
            # A weight of 0 takes a unit out of the mean and leaves it in the design.
            columns = {
                self._value: Column(cohort.in_table(np.where(used, values, 0.0), 0.0)),
                self._weight: Column(cohort.in_table(cohort.weights * used, 0.0)),
            }
            design = self._design | {"weights": self._weight}
            errors.append(self._fit(column, "1", columns, se="linearized", **design)[1][0])
        return np.array(errors)

    def corrected(
        self, column: DescribedColumn, values: FloatArray, quantile: float | None = None
    ) -> GroupEstimates:
        """The mean of `values`, or a quantile, had nobody lacked the column.

        A group in which nobody has it gets NaN, and so then does everyone together.
        """
        cohort = self._cohort
        everyone, *groups = cohort.members().values()
        groups = groups or [everyone]
        seen = [k for k, members in enumerate(groups) if column.known[members].any()]
        columns, design = self._fitted_columns(values, [groups[k] for k in seen])
        # A share of 0 or 1 has no log odds, but least squares solves the same equations.
        is_logit = column.kind == "count" and all(
            np.ptp(values[groups[k] & column.known]) for k in seen
        )
        options = {role: self._models_for(column, role, len(seen) > 1) for role in self._models}
        options |= {"family": "binomial" if is_logit else "gaussian", "quantile": quantile}
        options |= {"se": "auto" if self.with_errors and quantile is None else None, **design}
        found = np.full((2, 1 + len(groups)), np.nan)
        right = f"0 + {quote(self._group)}" if len(seen) > 1 else "1"
        found[:, 1:][:, seen] = self._fit(column, right, columns, **options)
        if len(groups) == 1:
            found[:, 0] = found[:, 1]
        elif len(seen) == len(groups):
            found[:, :1] = self._fit(column, "1", columns, **options)
        if is_logit:
            found[0] = special.expit(found[0])
            found[1] *= found[0] * (1 - found[0])
        self._has_corrected = True
        return GroupEstimates(*found[:, : len(cohort.members())])

    def _fitted_columns(
        self, values: FloatArray, groups: list[BoolArray]
    ) -> tuple[dict[str, Column], dict[str, str]]:
        """The columns that a fit on these groups adds to the table, and its design."""
        cohort, is_used = self._cohort, np.any(groups, axis=0)
        columns = {self._value: Column(cohort.in_table(values, np.nan))}
        if cohort.groups and len(groups) > 1:
            codes = cohort.in_table(np.argmax(groups, axis=0).astype(float), 0.0)
            labels = [cohort.groups.labels[cohort.groups.codes[own.argmax()]] for own in groups]
            columns[cohort.groups.column] = Column(codes, tuple(labels))
        if is_used.all():
            return columns, self._design
        columns[self._weight] = Column(cohort.in_table(cohort.weights * is_used, 0.0))
        return columns, self._design | {"weights": self._weight}

    def _models_for(self, column: DescribedColumn, role: str, has_groups: bool) -> Any:
        """Without the column itself, and with the groups, within which they must be right."""
        models = {}
        unknown = {column.name} if has_groups else {column.name, self._group}
        for model in self._models[role]:
            terms = model.terms.only(set(model.terms.columns) - unknown)
            if self._group and has_groups and not _has_factor(terms, self._group):
                terms = terms.union(Terms.of_columns([self._group], "The working model"))
            spec = replace(model.spec, formula=terms.text)
            if role == "outcome" and column.kind == "count" and isinstance(spec, Glm):
                spec = Glm(terms.text, family="binomial")
            models[model.name] = spec
        return models or None

    def _fit(
        self, column: DescribedColumn, right: str, columns: Mapping[str, Column], **options: Any
    ) -> FloatArray:
        """A row of coefficients and one of their standard errors."""
        table: Any = self._table.replace(columns)
        formula = f"{quote(self._value)} ~ {right}"
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MrciWarning)
            fit = regress(formula, table, random_state=self._seed, **options)
            errors = fit.bse if options["se"] else fit.params * np.nan
        for message in fit.warnings:
            self.remark(column, message)
        if fit.seed is not None and self._seed is None:
            self._seed = fit.seed  # So that one number repeats the whole table.
            self.seeds.add(fit.seed)
        return np.array([fit.params, errors])

    def failed(self, column: DescribedColumn, error: MrciError) -> None:
        self._first_failure = (
            self._first_failure or f'describe cannot correct "{column.name}". {error}'
        )
        self.remark(column, f"It could not be corrected. {error}")

    def require_success(self) -> None:
        """If every correction failed, the fault is likelier the call's than a column's."""
        if self._first_failure and not self._has_corrected:
            raise MrciError(self._first_failure)

    def remark(self, column: DescribedColumn, message: str) -> None:
        message = message.replace(f'"{self._value}"', f'"{column.name}"')
        if message not in (own := self.remarks.setdefault(column.name, [])):
            own.append(message)


def _has_factor(terms: Terms, name: str) -> bool:
    own = terms.only([name]).text.removeprefix("~ ").split(" + ")
    return any(f"{function}({quote(name)})" in own for function in ("factor", "as.factor", "C"))


def _refuse_left_side(fault: str) -> NoReturn:
    raise MrciError(
        f"{fault}, but describe uses each model for every incomplete column. Give formulas with "
        'no left side, such as "~ age + sex".'
    )


def _refuse_dot() -> NoReturn:
    raise MrciError(
        'describe cannot take "." in a working model, since a raw frame holds columns of every '
        'kind. Name the predictors, as in "~ age + sex".'
    )
