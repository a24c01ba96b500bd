"""What results share: the formula, the seed, the warnings and the fitted working models."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import pandas as pd

from mrci.answers.assuming import departure_of
from mrci.models.fitter import Fits
from mrci.models.sample import Sample
from mrci.models.statsmodels_view import with_design
from mrci.notices import Notices
from mrci.planning.problem import Problem
from mrci.report import Summary
from mrci.results import facts
from mrci.results.display import ShowsScreen
from mrci.results.screen import one_screen
from mrci.variance.covariance import plain_deviations
from mrci.variance.inference import Inference

# The notes without which the estimates could be misread, by their first words.
_MEANINGS = (
    *("The event is", "The order is", "The reference of"),
    *('target="treated" takes', "No working model uses"),
)


class Result(ShowsScreen):
    def __init__(self, problem: Problem, notices: Notices) -> None:
        self._problem, self._notices = problem, notices

    @property
    def formula(self) -> str:
        """The analysis formula as it was given."""
        return self._problem.formula

    @property
    def warnings(self) -> list[str]:
        """The message of every warning that the fit gave."""
        return list(self._notices.warnings)

    @property
    def rules(self) -> pd.DataFrame:
        """A row for each rule that changed how the fit was made: `rule`, `facts` and `message`."""
        rows = [(each.rule, dict(each.facts), each.message) for each in self._notices.fired]
        return pd.DataFrame(rows, columns=["rule", "facts", "message"])

    @property
    def seed(self) -> int | None:
        """The `random_state` that repeats the fit; None if nothing in it is random."""
        seeds = self._problem.options.seeds
        return seeds.seed if seeds.used else None

    @property
    def _weights_in_words(self) -> str:
        return ""

    def _printed(self, without: Sequence[str] = ()) -> Summary:
        notes = [note for note in self._notices.notes if note.startswith(_MEANINGS)]
        return one_screen(self.summary(), self._weights_in_words, notes, without)


class HasWorkingModels(Result):
    def __init__(self, problem: Problem, fits: Fits, sample: Sample, notices: Notices) -> None:
        super().__init__(problem, notices)
        self._fits, self._sample = fits, sample

    @cached_property
    def propensity_models(self) -> dict[str, Any]:
        """Each propensity or treatment model as statsmodels results, or a learner's fits."""
        return self._exposed(selects=True)

    @cached_property
    def outcome_models(self) -> dict[str, Any]:
        """Each outcome model, likewise, with an entry per column, as `"outcome 1: x1"`."""
        return self._exposed(selects=False)

    @cached_property
    def _weights_in_words(self) -> str:
        diagnostics = getattr(self, "diagnostics", None)  # Survival curves have none.
        if diagnostics is None:
            return ""
        return facts.weights(self._problem, [each for _, each in diagnostics._weightings])

    def _exposed(self, selects: bool) -> dict[str, Any]:
        problem, found = self._problem, {}
        fitter = problem.fitter(self._sample, self._fits)
        for line in problem.plan.shown:
            for key, model in line.models.items() if line.first.target.selects == selects else ():
                cases, fitted = fitter.cases(model), fitter.fitted(model)
                found[key] = fitted.exposed(cases)
                if problem.sampling.columns:
                    deviations = partial(plain_deviations, problem, cases.rows.ids, corrected=False)
                    with_design(found[key], deviations, fitted.fit.separated)
        return found

    def __getstate__(self) -> dict[str, Any]:
        derived = ("propensity_models", "outcome_models", "influence")
        return {name: value for name, value in self.__dict__.items() if name not in derived}


def inherited_notices(inference: Inference) -> Notices:
    """What was assumed of a fit, or doubted, holds for the answers drawn from it too."""
    _ = inference.uncertainty  # Its warnings too.
    notices = replace(inference.notices.copy(), notes=[], is_silent=inference.notices.is_silent)
    if len(inference.estimate.sample) < len(inference.problem.sample):
        notices.note("These are from the training rows alone. For inference, use mrci.regress.")
    return notices


def departures(inference: Inference) -> list[tuple[str, str]]:
    """A summary's line on what `assuming` has changed, if anything."""
    described = departure_of(inference)[1].described
    return [("Assuming", "; and ".join(described))] * bool(described)
