"""Warns when some kind of subject is hardly ever followed to the horizon."""

from __future__ import annotations

import numpy as np

from mrci.core.risk_sets import RiskSets
from mrci.equations.cox import EVENT, TIME
from mrci.errors import OverlapWarning, counted
from mrci.models.fitter import Fitter
from mrci.notices import Notices
from mrci.planning.plan import Plan
from mrci.time_to_event.cox_model import ORIGIN, CensoringModel, just_before

_NEXT_TO_NO_CHANCE = 0.02
_UNSEEN_SHARE = 0.02  # Of all the units. Those who have the event early need no follow-up.


def check_reach(plan: Plan, fitter: Fitter, notices: Notices) -> None:
    sample = fitter.sample
    for model in (each for each in plan.models if isinstance(each, CensoringModel)):
        limit, followed = model.horizon.limit, sample.mask(model.target.rows)
        chances = model.hazards(fitter).staying(ORIGIN, just_before(limit)).value
        thin = followed & (chances < _NEXT_TO_NO_CHANCE)
        time, weights = sample.column(TIME)[thin], sample.weights[thin]
        event = (sample.column(EVENT)[thin] == 1) & (time <= limit)
        sets = RiskSets(time, event, np.zeros(len(time), np.intp))
        unseen = np.prod(1 - sets.failing(weights) / sets.at_risk(weights))
        if unseen * weights.sum() > _UNSEEN_SHARE * (sample.weights @ followed):
            notices.warn(
                f"{model.label} gives {counted(len(time), 'row')} a chance under "
                f"{_NEXT_TO_NO_CHANCE} of being followed to the horizon, and about {unseen:.0%} of "
                "those are free of the event when their follow-up ends. The result can only assume "
                "how they fare later. Use an earlier horizon, or leave such rows out.",
                OverlapWarning,
            )
