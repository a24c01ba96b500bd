"""What a study varies: how the data arise (a scenario) and the working models (a setting)."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mrci.arrays import BoolArray, FloatArray
from mrci.errors import MrciError, counted, one_of
from mrci.formula import Formula, Namespace, read_table
from mrci.models.specs import Spec, glm, named_specs
from mrci.study.simulation import simulate

ROLES = ("propensity", "outcome")
Models = dict[str, list[Spec]]  # By role.


@dataclass(frozen=True, eq=False)
class Design:
    """A scenario of your own, for `run(scenarios=...)`.

    Parameters
    ----------
    name
        Its name in the table. It also picks the scenario's random streams.
    generate
        `generate(n, seed)` returns a pandas frame of `n` independent rows, drawn from the integer
        `seed` alone.
    formula
        The analysis formula. It cannot see your own functions: compute such columns in `generate`.
    settings
        The working models under each setting's name, as in
        `{"small": {"propensity": "~ x", "outcome": ["~ x", "~ x + z"]}}`.
    full_response
        The column that holds the response without its gaps. No fit sees it.
    """

    name: str
    _: KW_ONLY
    generate: Callable[[int, int], pd.DataFrame]
    formula: str
    settings: Mapping[str, Mapping[str, Any]]
    full_response: str = "y_full"

    def __post_init__(self) -> None:
        for argument in ("name", "formula", "full_response"):
            if not isinstance(value := getattr(self, argument), str):
                raise MrciError(f"A design's {argument} must be a string, not {value!r}.")
        if not callable(self.generate):
            raise MrciError(
                f"generate must be a function of (n, seed), not a {type(self.generate).__name__}. "
                "Pass the function itself, without calling it."
            )
        if not (
            isinstance(self.settings, Mapping)
            and self.settings
            and all(isinstance(k, str) and isinstance(v, Mapping) for k, v in self.settings.items())
        ):
            raise MrciError(
                f"settings must name each set of working models, not be {self.settings!r}. Write "
                'it as {"small": {"propensity": "~ x", "outcome": "~ x + z"}}.'
            )
        for setting, given in self.settings.items():
            for role in given:
                one_of(f'A key of setting "{setting}"', role, ROLES)
            if not any(working_models(self, setting).values()):
                raise MrciError(
                    f'Setting "{setting}" has no working model. List one; the complete-case '
                    'analysis is the method "SC".'
                )


def working_models(design: Design, setting: str) -> Models:
    given = design.settings[setting]
    return {role: [spec for *_, spec in named_specs(given.get(role), role)] for role in ROLES}


@dataclass(frozen=True)
class Drawn:
    """Rows as an analyst sees them, and the formula's left side as it would be without gaps."""

    data: pd.DataFrame
    truth: FloatArray
    missing: BoolArray


def draw(design: Design, n: int, seed: int) -> Drawn:
    data, who, full = design.generate(n, seed), f'Design "{design.name}"', design.full_response
    if not isinstance(data, pd.DataFrame) or len(data) != n:
        given = counted(len(data), "row") if isinstance(data, pd.DataFrame) else type(data).__name__
        raise MrciError(f"{who} must generate a pandas frame of n={n:,} rows, but gave {given}.")
    formula = Formula(design.formula, "The formula", Namespace())
    if formula.left is None:
        raise MrciError(f'{formula.label} needs the response on its left, as in "y ~ x".')
    table = read_table(data)
    table.require([full], f"{who}, as its full_response,")
    response = formula.response(table)
    if len(response.columns) != 1 or full in response.columns:
        raise MrciError(
            f'{who} has "{formula.left}" on the left of its formula. Use the one column that is '
            f'"{full}" with gaps.'
        )
    (column,) = response.columns
    seen = response.values(table)
    truth = response.values(read_table(data.assign(**{column: data[full]})))
    missing = np.isnan(seen)
    wrong = np.isnan(truth) | ~(missing | np.isclose(seen, truth, rtol=1e-6, atol=0))
    if wrong.any():
        raise MrciError(
            f'In {counted(wrong.sum(), "row")} of design "{design.name}", "{full}" is missing or '
            f'differs from the observed "{column}". Make it that column before the gaps were cut.'
        )
    return Drawn(data.drop(columns=full), truth, missing)


def _simulated(scenario: str, n: int, seed: int) -> pd.DataFrame:
    return simulate(n, scenario, seed)


def _built_in(name: str, formula: str, settings: Mapping[str, Mapping[str, Any]]) -> Design:
    return Design(name, generate=partial(_simulated, name), formula=formula, settings=settings)


def _robustness(propensity: tuple[Any, Any], outcome: tuple[Any, Any]) -> dict[str, dict[str, Any]]:
    """The four settings from a right and a wrong model of each kind, in that order."""
    return {
        "both right": {"propensity": propensity[0], "outcome": outcome[0]},
        "propensity right": {"propensity": propensity[0], "outcome": outcome[1]},
        "outcome right": {"propensity": propensity[1], "outcome": outcome[0]},
        "none right": {"propensity": propensity[1], "outcome": outcome[1]},
    }


_ALL_FOUR, _WITHOUT_X4 = "~ x1 + x2 + x3 + x4", "~ x1 + x2 + x3"
_PAPER: dict[str, dict[str, Any]] = {
    "S1": {"propensity": ["~ x2", _ALL_FOUR], "outcome": [_ALL_FOUR, _WITHOUT_X4]},
    "S2": {"propensity": ["~ x2"], "outcome": [_ALL_FOUR, _WITHOUT_X4]},
    "S3": {"propensity": ["~ x2", _ALL_FOUR], "outcome": [_WITHOUT_X4]},
    "S4": {"propensity": ["~ x2", _ALL_FOUR], "outcome": [_ALL_FOUR]},
}
_UNEQUAL_NOISE = _robustness(("~ x2", "~ x1 + x3"), (glm(_ALL_FOUR, scale="~ x2"), _ALL_FOUR))
_AUXILIARY = _robustness(("~ x + s", "~ x + z"), ("~ x + z + s", "~ x + z"))

DESIGNS = {
    **{name: _built_in(name, f"y {_ALL_FOUR}", _PAPER) for name in "ABC"},
    "H": _built_in("H", f"y {_ALL_FOUR}", _UNEQUAL_NOISE | _PAPER),
    "AUX": _built_in("AUX", "y ~ x + z", _AUXILIARY),
}


def default_settings(design: Design) -> list[str]:
    """All of a design's settings, except that H takes the paper's only when asked."""
    return list(_UNEQUAL_NOISE if design is DESIGNS["H"] else design.settings)


def default_scenarios(settings: list[Any] | None) -> list[str]:
    """The paper's, unless the settings are those in which robustness shows."""
    robustness = settings and all(isinstance(s, str) and s in _AUXILIARY for s in settings)
    return ["H", "AUX"] if robustness else ["A", "B", "C"]
