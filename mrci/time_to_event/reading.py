"""Reads `Surv()` and `strata()`, so that the planner sees only plain columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mrci.arrays import BoolArray, FloatArray, IntArray
from mrci.core.risk_sets import RiskSets
from mrci.errors import MrciError, counted, quoted
from mrci.formula import Formula, Namespace, Table, Terms
from mrci.formula.syntax.tokens import Source, Token, outside_brackets, tokenize
from mrci.inputs.request import Request

_START_STOP = (
    "Start-stop data, Surv(start, stop, event), are not supported, nor are left or interval "
    "censoring. Give one row for each subject, as Surv(time, event), with columns from time 0."
)


@dataclass(frozen=True)
class EventFormula:
    """A formula with `Surv()` on its left. The arrays have a value for each row as given."""

    text: str
    left: str
    time_name: str
    event_name: str  # With the value that counts, as in "status = 2".
    time: FloatArray
    event: BoolArray
    response_columns: tuple[str, ...]
    right: str  # Without strata(), and with any dot written out.
    terms: Terms
    strata: tuple[str, ...]  # As written.
    stratum: IntArray
    hidden: frozenset[str]  # What a dot leaves out.

    @cached_property
    def hazard(self) -> FloatArray:
        """Nelson and Aalen's cumulative hazard of each row's stratum, at its own time."""
        sets = RiskSets(self.time, self.event, self.stratum)
        return sets.so_far(sets.ties / sets.at_risk(np.ones(len(self.time))))

    def read_terms(self, text: str, who: str, namespace: Namespace, table: Table) -> Terms:
        """A right side, which may not use the response."""
        return _terms(text, who, namespace, table, self.response_columns, self.hidden)


def has_surv(formula: object) -> bool:
    if not isinstance(formula, str) or "Surv" not in formula:
        return False
    tokens = tokenize(Source.named(formula, "The formula"))
    return len(tokens) > 1 and _is_call(tokens, 0, "Surv")


def refuse_horizon(formula: object) -> None:
    if not has_surv(formula):
        raise MrciError(
            'horizon= is for a time to an event, as in "Surv(time, event) ~ x". Leave it out.'
        )


def read_formula(request: Request, table: Table) -> EventFormula:
    if not has_surv(request.formula):
        raise MrciError(
            'The formula needs a time and an event on its left, as in "Surv(time, event) ~ arm", '
            f"not {request.formula!r}."
        )
    if not table.n_rows:
        raise MrciError("The data has 0 rows. Check the filter or the file that it came from.")
    formula = Formula(request.formula, "The formula", request.namespace)
    time_name, event_name = _surv_arguments(str(formula.left))
    time, time_columns = _times(time_name, request.namespace, table)
    event, event_name, event_columns = _events(time_name, event_name, request.namespace, table)
    right, strata = _without_strata(formula.right)
    stratum, strata_columns = _strata(strata, request.namespace, table)
    own = (*time_columns, *event_columns)
    hidden = frozenset([*own, *strata_columns, *request.design.values()])
    terms = _terms(f"~ {right}", "The formula", request.namespace, table, own, hidden)
    if any(token.kind == "." for token in tokenize(Source.named(right, "The formula"))):
        right = terms.text.removeprefix("~ ")
    return EventFormula(
        formula.text,
        str(formula.left),
        time_name,
        event_name,
        time,
        event,
        own,
        right,
        terms,
        strata,
        stratum,
        hidden,
    )


def crossed(columns: Sequence[FloatArray], n: int) -> IntArray:
    """A code for each combination of values, in their order."""
    codes = np.zeros(n, np.intp)
    for values in columns:
        levels, own = np.unique(values, return_inverse=True)
        codes = np.unique(codes * len(levels) + own, return_inverse=True)[1] if codes.any() else own
    return codes


def _terms(
    text: str,
    who: str,
    namespace: Namespace,
    table: Table,
    response: Sequence[str],
    hidden: frozenset[str],
) -> Terms:
    formula = Formula(text, who, namespace)
    terms = formula.terms(table, lambda: [name for name in table.names if name not in hidden])
    if used := [name for name in terms.columns if name in response]:
        raise MrciError(
            f"{formula.label} uses {quoted(used)}, which is part of Surv(). Use only columns that "
            "are known at time 0."
        )
    return terms


def _is_call(tokens: list[Token], at: int, name: str) -> bool:
    following = [token.kind for token in tokens[at : at + 2]]
    return following == ["name", "("] and tokens[at].text == name


def _arguments(text: str, tokens: list[Token], at: int) -> tuple[list[tuple[str, str]], int]:
    """Of the call at a position: each one's keyword and text, and where the bracket closes."""
    depths = np.cumsum([(t.kind in ("(", "[")) - (t.kind in (")", "]")) for t in tokens[at + 1 :]])
    close = at + 1 + int(np.argmax(depths == 0))
    commas = [k for k in outside_brackets(tokens, at + 2) if tokens[k].kind == ","]
    found = []
    for before, after in zip([at + 1, *commas], [*commas, close], strict=True):
        own, keyword = tokens[before + 1 : after], ""
        if len(own) > 2 and own[1].kind == "=":
            own, keyword = own[2:], own[0].text
        found += [(keyword, text[own[0].start : own[-1].end])] if own else []
    return found, close


def _surv_arguments(left: str) -> tuple[str, str | None]:
    tokens = tokenize(Source.named(left, "The formula"))
    arguments, close = _arguments(left, tokens, 0)
    named = {keyword: text for keyword, text in arguments if keyword}
    plain = [text for keyword, text in arguments if not keyword]
    kind = named.pop("type", "right").strip("\"'")
    if kind == "mstate":
        raise MrciError(
            "Competing risks are not supported. For one cause's hazard, with the others as "
            "censoring, write the event as in Surv(time, status == 1)."
        )
    if kind != "right" or "time2" in named or len(plain) + len(named) > 2:
        raise MrciError(_START_STOP)
    time, event = (named.pop(k, "") or (plain.pop(0) if plain else "") for k in ("time", "event"))
    if named or not time or close < len(tokens) - 1:
        raise MrciError(f'The left side must be just Surv(time, event), not "{left}".')
    return time, event or None


def _require_known(values: FloatArray, what: str, table: Table, way_out: str) -> None:
    if (gaps := np.isnan(values)).any():
        raise MrciError(
            f"{what} is missing in {counted(gaps.sum(), 'row')}, such as row "
            f"{table.index[gaps.argmax()]}. {way_out}"
        )


def _times(name: str, namespace: Namespace, table: Table) -> tuple[FloatArray, tuple[str, ...]]:
    for token in tokenize(Source.named(name, "The formula")):
        if ".dt." not in name and token.text in table and table.skim(token.text).times is not None:
            raise MrciError(
                f'The time in Surv() must be a number, but "{token.text}" holds dates or '
                "durations. Make a column of days first, as in (end - start).dt.days."
            )
    response = Formula(f"{name} ~ 1", "The time in Surv()", namespace).response(table)
    if response.levels is not None:
        raise MrciError(
            f'The time in Surv(), "{name}", holds labels ({quoted(response.levels, 3)}). Give a '
            "number first and the event second, as in Surv(time, event)."
        )
    time = response.values(table)
    way_out = "Give the last time at which each was seen, as censored; or leave those rows out."
    _require_known(time, f'The time "{name}"', table, way_out)
    if (negative := time < 0).any():
        raise MrciError(
            f'The time "{name}" is negative in {counted(negative.sum(), "row")}, such as '
            f"{time[negative][0]:g} in row {table.index[negative.argmax()]}. Count time from each "
            "subject's start of follow-up, and correct any code for a missing value."
        )
    return time, response.columns


def _events(
    time: str, name: str | None, namespace: Namespace, table: Table
) -> tuple[BoolArray, str, tuple[str, ...]]:
    if name is None:
        return np.ones(table.n_rows, dtype=bool), "every time", ()
    response = Formula(f"{name} ~ 1", "The event in Surv()", namespace).response(table)
    values, levels = response.values(table), response.levels
    way_out = "Count them as censored when last known to be free of it, or leave those rows out."
    _require_known(values, f'The event "{name}"', table, way_out)
    seen, is_logical = np.unique(values), levels is not None and isinstance(levels[0], bool)
    codes = {0.0, 1.0} if seen[-1] <= 1 else {1.0, 2.0}
    if (levels is not None and not is_logical) or not codes.issuperset(seen):
        labels = [levels[int(code)] if levels else f"{code:g}" for code in seen]
        last = f'"{labels[-1]}"' if levels else labels[-1]
        others = " The other values then count as censored: competing risks are not supported."
        raise MrciError(
            f'The event "{name}" must be 0 or 1, false or true, or 1 or 2, but it has '
            f"{quoted(labels)}. Say which value is the event, as in Surv({time}, {name} == {last})."
            + others
            * (len(seen) > 2)
        )
    event = values == max(codes)
    if not event.any():
        raise MrciError(
            f'There are no events: "{name}" marks all {counted(len(event), "row")} as censored. '
            "Check its coding, and the filter that made this data."
        )
    is_condition = is_logical and name not in table
    meaning = name if is_condition else f"{name} = {True if is_logical else int(max(codes))}"
    return event, meaning, response.columns


def _without_strata(right: str) -> tuple[str, tuple[str, ...]]:
    """The right side without its strata(), and their arguments."""
    source = Source.named(right, "The formula")
    tokens, kept, strata, position = tokenize(source), "", [], 0
    outside = set(outside_brackets(tokens))
    for at, token in enumerate(tokens):
        if _is_call(tokens, at, "cluster") or _is_call(tokens, at, "frailty"):
            column = tokens[at + 2].text
            complaint = f'has {token.text}(). Remove it, and pass cluster="{column}".'
            raise source.error(complaint, token.start, token.end)
        if _is_call(tokens, at, "tt"):
            complaint = "has tt(), but terms that change with time are not supported."
            raise source.error(f"{complaint} Use strata(), or horizon=.", token.start, token.end)
        if not _is_call(tokens, at, "strata"):
            continue
        arguments, close = _arguments(right, tokens, at)
        around = {t.kind for t in [*tokens[max(at - 1, 0) : at], *tokens[close + 1 : close + 2]]}
        if at not in outside or around - {"+"} or not arguments or any(k for k, _ in arguments):
            complaint = (
                'must have strata() as a term by itself, as in "x + strata(site)". For a slope in '
                'each stratum write "x:factor(site) + strata(site)".'
            )
            raise source.error(complaint, token.start, token.end)
        strata += [text for _, text in arguments]
        kept += right[position : tokens[at - 1].start if at else 0].rstrip()
        position = tokens[close].end
    return (kept + right[position:]).strip().removeprefix("+").strip() or "1", tuple(strata)


def _strata(names: Sequence[str], namespace: Namespace, table: Table) -> tuple[IntArray, list[str]]:
    values, columns = [], list[str]()
    for name in names:
        if name in table:  # As it is, for it may look like an identifier, as matched pairs do.
            values.append(table.unchecked(name).values)
            columns.append(name)
        else:
            response = Formula(f"{name} ~ 1", "strata()", namespace).response(table)
            values.append(response.values(table))
            columns += response.columns
        way_out = "Fill it in, or make it an ordinary term, which may have gaps."
        _require_known(values[-1], f'The stratum "{name}"', table, way_out)
    return crossed(values, table.n_rows), columns
