"""A propensity's target, shrunk so that its fit is penalised and can never separate."""

from __future__ import annotations

from dataclasses import dataclass

from mrci.core.tracing import Traced
from mrci.models.sample import Sample
from mrci.models.targets import Kept
from mrci.thresholds import THRESHOLDS


@dataclass(frozen=True, eq=False)
class ShrunkKept(Kept):
    def shrunk(self, kept: Traced, weights: Traced, sample: Sample) -> Traced:
        """R + ε (p - R), where p is the share kept among n at risk, and ε = a / (a + n p (1 - p)).

        That adds pseudo-rows from the model with no slopes. Near it they act as a normal prior of
        variance 1 / a on standardised slopes, whatever their coding, and they fade as n grows.
        """
        at_risk, prior = sample.mask(self.rows) * 1.0, THRESHOLDS.propensity_prior
        count = weights.dot(at_risk)
        share = weights.dot(kept.value * at_risk) / count
        pull = Traced(prior) / (count * share * (Traced(1.0) - share) + prior)
        return kept + pull * (share - kept)
