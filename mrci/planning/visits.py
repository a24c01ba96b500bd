"""A selection for each visit: who is still in the study, and of those, who was seen."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mrci.arrays import BoolArray
from mrci.errors import MrciError
from mrci.formula import Response, Terms
from mrci.inputs.schedule import Schedule
from mrci.models.sample import RESPONSE, Sample, Subset
from mrci.planning.history import history_of
from mrci.planning.path_builder import PathBuilder
from mrci.selection.selection import Branch, Known, Wording
from mrci.thresholds import THRESHOLDS


def select_visits(
    path: PathBuilder, schedule: Schedule, response: Response, covariates: Collection[str]
) -> Iterator[Branch]:
    """`covariates` are the columns of the formula's right side."""
    baseline, responses = path, [schedule.at(RESPONSE, k) for k in range(len(schedule.labels))]
    for visit, label in enumerate(schedule.labels):
        name, own = f"{schedule.column} {label}", responses[visit]
        changing = {c: schedule.at(c, visit) for c in schedule.varying if c in covariates}
        _require_seen(path, name, {response.name: own, **changing})
        staying = Wording("still in the study", "left", f"subject still in the study at {name}")
        at = _Visit(schedule, response, visit, baseline.known)
        path, current = at.without_unmeasured(path, name, responses[visit:], staying)
        path = at.knowing(path, current).select(
            name,
            Subset(has_any=tuple(responses[visit:])),
            columns=response.columns,
            wording=staying,
            listed=True,
        )
        coming = Wording("seen", "missed", f"subject seen at {name}")
        side, current = at.without_unmeasured(path, f"{name}, seen", [own], coming)
        side = at.knowing(side, current).select(
            f"{name}, seen",
            Subset(has_all=(own,)),
            columns=response.columns,
            reveals=frozenset([own]),
            wording=coming,
        )
        # A covariate with gaps here is not known until its own selection.
        known = [c for c in current if c not in changing or at.all_have(side, c)]
        side = side if known == current else at.knowing(side, known)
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


@dataclass(frozen=True)
class _Visit:
    """What is known at one visit, beyond the `baseline`."""

    schedule: Schedule
    response: Response
    visit: int
    baseline: Known

    def all_have(self, path: PathBuilder, column: str) -> bool:
        has = path.sample.has([self.schedule.at(column, self.visit)])
        return bool(has[path.sample.mask(path.kept)].all())

    def without_unmeasured(
        self, path: PathBuilder, label: str, responses: Sequence[str], wording: Wording
    ) -> tuple[PathBuilder, list[str]]:
        """Those with none of the `responses` are about to be lost. Some of them may have a changing
        column's value at this visit, and then their loss may depend on it.

        So those who lack it go first, in a selection of their own that does not know it. One blank
        cell then moves one subject between two selections, and changes no model.
        Also gives the columns that everyone still to be lost has.
        """
        sample, current = path.sample, list[str]()
        stays = sample.mask(Subset(path.kept, has_any=tuple(responses)))
        columns = [name for name in self.schedule.varying if name not in self.response.columns]
        has = {name: sample.has([self.schedule.at(name, self.visit)]) for name in columns}
        lost = sample.mask(path.kept) & ~stays
        for column in sorted(columns, key=lambda name: (-has[name][lost].sum(), name)):
            if not self._can_explain(sample, column, stays, lost):
                continue
            if not has[column][lost].all():
                path = self.knowing(path, current).select(
                    f"{label}, or has {column}",
                    Subset(has_any=(*responses, self.schedule.at(column, self.visit))),
                    columns=self.response.columns,
                    wording=wording,
                )
                lost = lost & has[column]
            current.append(column)
        return path, current

    def _can_explain(self, sample: Sample, column: str, stays: BoolArray, lost: BoolArray) -> bool:
        """Whether those `lost` can be compared with those who stay, in the column's value here."""
        own = sample.column(self.schedule.at(column, self.visit))
        has = ~np.isnan(own)
        if self.visit:  # As when a baseline column has a slip in one row.
            is_new = has & (own != sample.column(self.schedule.before(column, self.visit)))
            if is_new[lost].any() and not is_new[stays].any():
                return False
        is_shown = has[lost].any() or not lost.any()
        return is_shown and has[stays].sum() >= THRESHOLDS.stray_share * stays.sum()

    def knowing(self, path: PathBuilder, current: Collection[str]) -> PathBuilder:
        """A changing column stands for its last value. A `current` one stands for its value here,
        with the last alongside; or for the last too, in a subject who stays without one."""
        schedule, visit, sample, known = self.schedule, self.visit, path.sample, self.baseline
        cells, alongside = {}, dict(known.alongside)
        for column in schedule.varying:
            before = schedule.before(column, visit)
            last = [before] * bool(visit and sample.has([before]).all())
            if column in current:
                cell = schedule.at if self.all_have(path, column) else schedule.latest
                cells[column], alongside[column] = cell(column, visit), Terms.of_columns(last, "")
            elif last:
                cells[column] = before
        settled = [(column, schedule.at(column, visit)) for column in schedule.by_visit]
        return replace(path, known=known).knowing(
            *cells,
            unasked=history_of(schedule, self.response, visit, sample, path.kept),
            fixed=(*known.fixed, *schedule.by_visit),
            view=(*known.view, *settled, *cells.items()),
            alongside=alongside,
        )


def carried_forward(known: Known) -> set[str]:
    """The columns that stand for their value at an earlier visit."""
    return {column for column, _ in known.view} - {*known.fixed, *known.alongside}
