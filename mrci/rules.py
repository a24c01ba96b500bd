"""The rules that can change how a result is made, and the words for each when it fires."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from string import Formatter
from typing import Any

from mrci.errors import InfeasibleWarning, StandardErrorWarning, counted, quoted

_SHARP = (
    "the weights turn so sharply on a few {unit}s that allowing for fitting them multiplies one by "
    '{excess:,.1f}. So they take the weights as known. Pass se="bootstrap", or use smaller working '
    "models."
)
# A field such as {places:names} is a quoted list, and {count:#row} is "3 rows".
WORDS = {
    "taper": "The weights for {where} were tapered from {taper:.3g} times an equal weight, since a "
    "few rows would have carried too much. Balance is exact.",
    "relaxed": "No weights on the complete cases balance every moment for {where}: some rows lie "
    "outside what the complete cases span. Left unbalanced: {models:list}. The weights were "
    "relaxed, {effect}. Use fewer or smaller working models, or merge rare levels.",
    "small selections": "Few are kept for each moment, or few are lost, at {places:names3}. There "
    "the weights come mainly from a penalised propensity model, and the outcome models' part is "
    "added to the fit rather than balanced.",
    "not added": "The outcome models' part could not be added to the fit, since no coefficients "
    "would then solve it. Only the propensity models protect the result. Merge rare levels.",
    "short history": "The working models of {places:names3} get only the latest responses: one for "
    "every {cases} subjects seen, or cases of a binary response's rarer value.",
    "stand-in": '"{column}" is missing in {count:#row}, and {why}. It enters the working models as '
    "its value where seen, {otherwise}.",
    "no joint law": "A joint law of these columns is too large, so each has its own selection.",
    "flat chances": "{models:list} gives nearly every row the same chance of being covered, which "
    "strained the weights for q_MR and was left out. For counts that vary more than a Poisson's, "
    'list mrci.glm(..., family="negative_binomial").',
    "moved to training": "Moved {count:,} {unit} from calibration to training, where a rare level "
    "had no complete case.",
    "bootstrap": "Standard errors need the bootstrap here: {obstacle}.",
    "known weights": "The standard errors are unreliable: " + _SHARP,
    "known weights, unused": "The standard errors, which no prediction interval uses, are "
    "unreliable: " + _SHARP,
}
# The others are notes.
WARNINGS = {
    "not added": InfeasibleWarning,
    "relaxed": InfeasibleWarning,
    "known weights": StandardErrorWarning,
}


class _Wording(Formatter):
    def format_field(self, value: Any, format_spec: str) -> str:
        if format_spec.startswith("names"):
            return quoted(dict.fromkeys(value), int(format_spec[5:] or 6))
        if format_spec.startswith("#"):
            return counted(value, format_spec[1:])
        return "; ".join(value) if format_spec == "list" else format(value, format_spec)


@dataclass(frozen=True)
class FiredRule:
    rule: str
    facts: Mapping[str, Any]

    @property
    def message(self) -> str:
        return _Wording().vformat(WORDS[self.rule], (), self.facts)
