"""A selection for each visit: who is still in the study, and of those, who was seen."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace

from mrci.errors import MrciError
from mrci.formula import Response, Terms
from mrci.inputs.schedule import Schedule
from mrci.models.sample import RESPONSE, Subset
from mrci.planning.history import history_of
from mrci.planning.path_builder import PathBuilder
from mrci.selection.selection import Branch, Known, Wording


def select_visits(
    path: PathBuilder, schedule: Schedule, response: Response, covariates: Collection[str]
) -> Iterator[Branch]:
    """`covariates` are the columns of the formula's right side."""
    baseline, responses = path, [schedule.at(RESPONSE, k) for k in range(len(schedule.labels))]
    for visit, label in enumerate(schedule.labels):
        name, own = f"{schedule.column} {label}", responses[visit]
        path = replace(path, known=baseline.known)
        changing = {c: schedule.at(c, visit) for c in schedule.varying if c in covariates}
        _require_seen(path, name, {response.name: own, **changing})
        path = _at_visit(path, schedule, response, visit).select(
            name,
            Subset(has_any=tuple(responses[visit:])),
            columns=response.columns,
            wording=Wording("still in the study", "left", f"subject still in the study at {name}"),
            listed=True,
        )
        side = _at_visit(replace(path, known=baseline.known), schedule, response, visit).select(
            f"{name}, seen",
            Subset(has_all=(own,)),
            columns=response.columns,
            reveals=frozenset([own]),
            wording=Wording("seen", "missed", f"subject seen at {name}"),
        )
        side = side.knowing(unasked=Terms.of_columns([schedule.at(response.name, visit)], ""))
        for column, cell in sorted(changing.items(), key=lambda c: -side.sample.has(c[1:]).sum()):
            side = side.select(
                f"{name}, {column}",
                Subset(has_all=(cell,)),
                columns=(column,),
                reveals=frozenset([cell]),
                wording=Wording("observed", "missing", f'subject with "{column}" at {name}'),
            ).knowing(unasked=Terms.of_columns([cell], ""))
        labels = (*path.labels, (schedule.column, label))
        yield replace(side, view=path.view + schedule.view(visit), labels=labels).branch(own, visit)


def _require_seen(path: PathBuilder, place: str, cells: Mapping[str, str]) -> None:
    """`cells` are the response's and then the changing covariates', by their columns."""
    for position, (column, cell) in enumerate(cells.items()):
        if (path.sample.mask(path.kept) & path.sample.has([cell])).any():
            continue
        way_out = (
            "Merge that visit with another, or leave out its rows. A subject with no other row "
            "must stay in the data: relabel that row as another visit, with no response."
        )
        if position:
            way_out = (
                "If it was measured at baseline, repeat it in each of a subject's rows. Otherwise "
                "take it out of the formula; working models may still use it."
            )
        where = "".join(f" where {c} = {v}" for c, v in path.labels)
        raise MrciError(f'"{column}" is never observed at {place}{where}. {way_out}')


def _at_visit(path: PathBuilder, schedule: Schedule, response: Response, visit: int) -> PathBuilder:
    """A changing column stands for its last value; or, if all have one here, for that, with the
    last alongside."""
    sample, known, at_risk = path.sample, path.known, path.sample.mask(path.kept)
    cells, alongside = {}, dict(known.alongside)
    for column in schedule.varying:
        own, before = schedule.at(column, visit), schedule.before(column, visit)
        last = [before] * bool(visit and sample.has([before]).all())
        if column not in response.columns and sample.has([own])[at_risk].all():
            cells[column], alongside[column] = own, Terms.of_columns(last, "")
        elif last:
            cells[column] = before
    settled = [(column, schedule.at(column, visit)) for column in schedule.by_visit]
    return path.knowing(
        *cells,
        unasked=history_of(schedule, response, visit, sample, path.kept),
        fixed=(*known.fixed, *schedule.by_visit),
        view=(*known.view, *settled, *cells.items()),
        alongside=alongside,
    )


def carried_forward(known: Known) -> set[str]:
    """The columns that stand for their value at an earlier visit."""
    return {column for column, _ in known.view} - {*known.fixed, *known.alongside}
