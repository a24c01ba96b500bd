"""What results share: the formula, the seed, the warnings and the fitted working models."""

from __future__ import annotations

from functools import cached_property
from typing import Any

from mrci.models.sample import Sample
from mrci.problem.notices import Notices
from mrci.problem.problem import Problem
from mrci.regression.estimate import FittedModels
from mrci.results.display import ShowsSummary


class Result(ShowsSummary):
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
    def seed(self) -> int | None:
        """The `random_state` that repeats the fit; None if nothing in it is random."""
        seeds = self._problem.options.seeds
        return seeds.seed if seeds.used else None


class HasWorkingModels(Result):
    def __init__(
        self, problem: Problem, models: FittedModels, sample: Sample, notices: Notices
    ) -> None:
        super().__init__(problem, notices)
        self._models, self._sample = models, sample

    @cached_property
    def propensity_models(self) -> dict[str, Any]:
        """Each propensity model as statsmodels GLM results; a learner as its folds' estimators."""
        return {
            key: fitted.exposed(self._sample) for key, fitted in self._models.propensity.items()
        }

    @cached_property
    def outcome_models(self) -> dict[str, Any]:
        """Each outcome model, likewise. A chain has an entry per column, as `"outcome 1: x1"`."""
        return {
            f"{key}: {link.model.target.name}" if len(outcome.links) > 1 else key: link.exposed(
                self._sample
            )
            for key, outcome in self._models.outcome.items()
            for link in outcome.links
        }

    def __getstate__(self) -> dict[str, Any]:
        derived = ("propensity_models", "outcome_models")
        return {name: value for name, value in self.__dict__.items() if name not in derived}
