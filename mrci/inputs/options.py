"""The arguments that say how to fit, rather than what."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal

from mrci.core.families import Family
from mrci.equations.base import Equation
from mrci.errors import MrciError, one_of
from mrci.models.seeds import Draws, Seeds
from mrci.parallel import check_options
from mrci.selection.forward import Taper

MOST_REPLICATES, MOST_DRAWS = 1_000_000, 100_000

Missing = Literal["weight", "raise", "drop"]
StandardErrors = Literal["auto", "sandwich", "linearized", "bootstrap"] | None


@dataclass(frozen=True)
class Options:
    equation: Equation
    family: Family  # The default for a model of the response.
    seeds: Seeds
    se: StandardErrors = "auto"
    n_boot: int = 500
    taper: Taper = "auto"
    n_draws: int | None = None
    missing: Missing = "weight"
    on_infeasible: str = "relax"
    n_jobs: int | None = None
    progress: bool | str = "auto"
    target: str = "all"
    predicts: bool = False  # Whether the call is for intervals.

    def __post_init__(self) -> None:
        one_of("se", self.se, ["auto", "sandwich", "linearized", "bootstrap", None])
        one_of("missing", self.missing, ["weight", "raise", "drop"])
        one_of("on_infeasible", self.on_infeasible, ["relax", "raise"])
        one_of("target", self.target, ["all", *["missing"] * self.predicts, "treated"])
        check_count("n_boot", self.n_boot, 2, MOST_REPLICATES)
        if self.n_draws is not None:
            check_count("draws", self.n_draws, 1, MOST_DRAWS)
        check_options(self.n_jobs, self.progress)
        taper: Any = self.taper
        is_named = taper is None or (isinstance(taper, str) and taper == "auto")
        if not (is_named or (isinstance(taper, Real) and float(taper) > 1)):
            raise MrciError(
                'taper must be "auto", None, or a multiple of an equal weight above 1, not '
                f"{taper!r}."
            )

    @property
    def relax(self) -> bool:
        return self.on_infeasible == "relax"

    @property
    def draws(self) -> Draws | None:
        return None if self.n_draws is None else Draws(int(self.n_draws), self.seeds)


def check_count(argument: str, value: Any, least: int, most: int | None = None) -> None:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise MrciError(f"{argument} must be a whole number of {least} or more, not {value!r}.")
    if most is not None and int(value) > most:
        raise MrciError(f"{argument}={int(value):,} is over the limit of {most:,}. Use fewer.")
