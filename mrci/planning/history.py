"""Earlier responses as terms of a visit's working models: which, on what scale, and their gaps."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mrci.core import families
from mrci.core.multinomial import Multinomial
from mrci.errors import counted
from mrci.formula import Formula, Response, Terms, quote
from mrci.inputs.layout import Layout
from mrci.inputs.request import RightSide, WorkingFormula
from mrci.inputs.roles import Roles
from mrci.inputs.schedule import Schedule
from mrci.models.base import WorkingModel
from mrci.models.levels import LevelsModel, LikeliestLevel
from mrci.models.sample import RESPONSE, Sample, Subset
from mrci.models.specs import Glm
from mrci.models.targets import OwnColumn
from mrci.notices import Notices
from mrci.planning.building import Builder
from mrci.thresholds import THRESHOLDS


def history_of(
    schedule: Schedule, response: Response, visit: int, sample: Sample, at_risk: Subset | None
) -> Terms:
    """The latest earlier responses, as many as those seen at this visit can support."""
    y = sample.column(schedule.at(RESPONSE, visit))[sample.mask(at_risk)]
    y = y[~np.isnan(y)]
    cases = min(np.sum(y == 0), np.sum(y == 1)) if np.isin(y, (0, 1)).all() else len(y)
    first = max(visit - max(int(cases) // THRESHOLDS.cases_per_visit, 1), 0)
    return Terms.of_columns([schedule.at(response.name, k) for k in range(first, visit)], "")


def _is_history(terms: Terms, layout: Layout) -> bool:
    if not (terms.columns and (schedule := layout.schedule)):
        return False
    every = (schedule.at(layout.response.name, k) for k in range(len(schedule.labels)))
    return set(terms.columns) <= set(every)


def on_link_scale(roles: Roles, layout: Layout, builder: Builder) -> Callable[[Terms], Terms]:
    """For outcome models. Under a log link, a large count as it stands predicts an absurd one."""
    function = _logarithm(builder)

    def rescale(terms: Terms) -> Terms:
        if not (function and _is_history(terms, layout)):
            return terms
        text = "~ " + " + ".join(f"{function}({quote(name)})" for name in terms.columns)
        formula = Formula(text, "The history", roles.request.namespace)
        return formula.terms(builder.sample.table, tuple)

    return rescale


def _logarithm(builder: Builder) -> str | None:
    family = builder.response_family
    if family.link_name != "log" or isinstance(family, families.Gaussian | families.Binomial):
        return None
    return "log" if family.has_dispersion else "log1p"


def filling_models(
    roles: Roles, layout: Layout, builder: Builder, notices: Notices
) -> list[WorkingModel]:
    """A fit for each visit that someone missed and then came back."""
    schedule, sample, response = layout.schedule, builder.sample, roles.response
    assert schedule is not None
    steady = [c for c in layout.steady(roles.model_columns) if sample.has([c]).all()]
    terms = roles.terms.only(steady, list(schedule.by_visit))
    for link in roles.links:
        terms = terms.union(link.side.terms.only(steady, list(schedule.by_visit)))
    cells = [schedule.at(RESPONSE, visit) for visit in range(len(schedule.labels))]
    rescale, positive = on_link_scale(roles, layout, builder), bool(_logarithm(builder))
    is_nominal = isinstance(builder.response_family, Multinomial)
    models, missed = list[WorkingModel](), 0
    for visit, cell in enumerate(cells[:-1]):
        seen = sample.has([cell])
        returned = ~seen & np.any([sample.has([later]) for later in cells[visit + 1 :]], axis=0)
        if returned.any():
            missed += int(returned.sum())
            name = schedule.at(response.name, visit)
            side = RightSide(
                f"The model of {name} as history",
                terms.union(rescale(history_of(schedule, response, visit, sample, None))),
            )
            link = WorkingFormula(Glm(""), side.terms.text, side, None, is_derived=True)
            # Least squares, unless the prediction must have a logarithm or be a level.
            own = positive or is_nominal
            target = OwnColumn(name, Subset(has_all=(cell,)), (cell, name), is_response=own)
            model = builder.model(link, target, schedule.view(visit), mean_only=True)
            models.append(LikeliestLevel.of(model) if isinstance(model, LevelsModel) else model)
    if missed:
        notices.note(
            f"{counted(missed, 'visit')} missed before a later one attended: as history for later "
            "models, and only so, each is filled with its prediction."
        )
    return models
