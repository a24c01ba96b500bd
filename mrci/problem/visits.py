"""A selection for each visit: who is still in the study, and of those, who was seen."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace

from mrci.errors import MrciError
from mrci.formula import Response, Terms
from mrci.models.sample import Subset
from mrci.problem.schedule import Schedule
from mrci.problem.stem import Stem
from mrci.problem.units import RESPONSE
from mrci.selection.selection import Branch, Wording

# A model of the history gets one earlier visit for this many subjects seen.
_SUBJECTS_PER_VISIT = 5


def select_visits(
    stem: Stem, schedule: Schedule, response: Response, covariates: Collection[str]
) -> Iterator[Branch]:
    """`covariates` are the columns of the formula's right side."""
    baseline, responses = stem, [schedule.at(RESPONSE, k) for k in range(len(schedule.labels))]
    for visit, label in enumerate(schedule.labels):
        name, own = f"{schedule.column} {label}", responses[visit]
        stem = replace(stem, known=baseline.known)
        if not (stem.sample.mask(stem.kept) & stem.sample.has([own])).any():
            raise MrciError(
                f'"{response.name}" is never observed at {name}'
                f"{''.join(f' where {c} = {v}' for c, v in stem.labels)}. Leave out that visit's "
                "rows, or merge it with another."
            )
        stem = _at_visit(stem, schedule, response, visit).select(
            name,
            Subset(has_any=tuple(responses[visit:])),
            columns=response.columns,
            wording=Wording("still in the study", "left", f"subject still in the study at {name}"),
            listed=True,
        )
        side = _at_visit(replace(stem, known=baseline.known), schedule, response, visit).select(
            f"{name}, seen",
            Subset(has_all=(own,)),
            columns=response.columns,
            reveals=frozenset([own]),
            wording=Wording("seen", "missed", f"subject seen at {name}"),
        )
        side = side.knowing(unasked=Terms.of_columns([schedule.at(response.name, visit)], ""))
        changing = {c: schedule.at(c, visit) for c in schedule.varying if c in covariates}
        for column, cell in sorted(changing.items(), key=lambda c: -side.sample.has(c[1:]).sum()):
            side = side.select(
                f"{name}, {column}",
                Subset(has_all=(cell,)),
                columns=(column,),
                reveals=frozenset([cell]),
                wording=Wording("observed", "missing", f'subject with "{column}" at {name}'),
            ).knowing(unasked=Terms.of_columns([cell], ""))
        labels = (*stem.labels, (schedule.column, label))
        yield replace(side, view=stem.view + schedule.view(visit), labels=labels).branch(own, visit)


def history_of(schedule: Schedule, response: Response, visit: int, n_seen: int) -> Terms:
    first = max(visit - max(n_seen // _SUBJECTS_PER_VISIT, 1), 0)
    return Terms.of_columns([schedule.at(response.name, k) for k in range(first, visit)], "")


def _at_visit(stem: Stem, schedule: Schedule, response: Response, visit: int) -> Stem:
    """A column that changes stands for its last value. One that all have here is added as well."""
    sample, known, at_risk = stem.sample, stem.known, stem.sample.mask(stem.kept)
    n_seen = int((at_risk & sample.has([schedule.at(RESPONSE, visit)])).sum())
    last = {c: schedule.before(c, visit) for c in schedule.varying}
    last = {column: cell for column, cell in last.items() if cell in sample.table}
    current = {
        column: Terms.of_columns([schedule.at(column, visit)], "")
        for column in schedule.varying
        if column not in response.columns
        and sample.has([schedule.at(column, visit)])[at_risk].all()
    }
    return stem.knowing(
        *last,
        unasked=history_of(schedule, response, visit, n_seen),
        fixed=(*known.fixed, *schedule.by_visit),
        view=(*known.view, *((c, schedule.at(c, visit)) for c in schedule.by_visit), *last.items()),
        alongside={**known.alongside, **current},
    )
