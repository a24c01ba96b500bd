"""Where a selection among several has few units, its weights are not asked to balance much.

Exact balance on many moments is noisy. The weights there tend to 1 / π from a penalised fit, and
the expected scores that they leave unbalanced are added to the equation instead.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mrci.models.base import WorkingModel
from mrci.models.glms import GlmModel
from mrci.models.levels import LevelsModel
from mrci.models.sample import Subset
from mrci.notices import Notices
from mrci.planning.building import Builder
from mrci.planning.plan import Plan
from mrci.selection.selection import Selection
from mrci.thresholds import THRESHOLDS


def with_small_selections(plan: Plan, builder: Builder, notices: Notices) -> Plan:
    found = {each: _ease(plan, each, builder) for each in plan.losing if not each.is_arm}
    small = {each.kept: ease for each, ease in found.items() if ease and plan.adjusts}
    if not small:
        return plan
    notices.fire("small selections", places=[each.label for each in found if each.kept in small])
    priors = {
        model: _prior(plan, model, kept, builder) * ease
        for kept, ease in small.items()
        for model in plan.propensity.get(kept, {}).values()
    }
    # Enough to keep a model of a 0/1 response, a count or levels from separating, and hardly more.
    for model in (model for outcome in plan.outcome.values() for model in outcome.models):
        is_bounded = isinstance(model, GlmModel) and not model.family.has_dispersion
        is_bounded |= isinstance(model, LevelsModel) and model.target.is_response
        if is_bounded and model.target.rows in small:
            priors[model] = THRESHOLDS.outcome_prior * small[model.target.rows]
    return replace(plan, ease=small, priors=priors)


def _prior(plan: Plan, model: WorkingModel, kept: Subset, builder: Builder) -> float:
    """The precision of the prior on a propensity's slopes.

    What a penalty leaves unbalanced, outcome models with the same terms make up for. It may then
    grow with the terms, whose noise adds up. Where the propensity has a term of its own nothing
    does, and a penalty is a bias. So once enough are lost it only prevents separation.
    """
    lost, rank = _lost(kept, builder), model.predictors.rank
    own = set(model.predictors.design.names)
    outcomes = [m for each in plan.outcome.values() for m in each.models if m.target.rows is kept]
    if outcomes and all(own <= set(each.predictors.design.names) for each in outcomes):
        return THRESHOLDS.propensity_prior * max(THRESHOLDS.lost_per_slope * rank / lost, 1)
    return max(THRESHOLDS.propensity_prior * _by_lost(lost), THRESHOLDS.outcome_prior)


def _ease(plan: Plan, selection: Selection, builder: Builder) -> float:
    """1 with few units kept for each moment, or few lost; 0 with enough; and linear between."""
    models = plan.propensity.get(selection.kept, {}).values()
    kept = builder.sample.count(selection.kept)
    size = builder.options.equation.parameters(builder.analysis).to_reported.shape[1]
    moments = len(models) + len(plan.outcome) * size
    per_moment = THRESHOLDS.few_per_moment, THRESHOLDS.enough_per_moment
    by_kept = float(np.interp(kept / max(moments, 1), per_moment, [1, 0]))
    # A propensity model needs about as many lost as it has coefficients.
    needed = max([1.0, *(model.predictors.rank / THRESHOLDS.few_lost for model in models)])
    return max(by_kept, _by_lost(_lost(selection.kept, builder) / needed))


def _lost(kept: Subset, builder: Builder) -> int:
    return builder.sample.count(kept.within) - builder.sample.count(kept)


def _by_lost(lost: float) -> float:
    return float(np.interp(lost, [THRESHOLDS.few_lost, THRESHOLDS.enough_lost], [1, 0]))
