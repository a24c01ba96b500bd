"""Chooses a result's plot and checks its options; and the plots of the weights."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from mrci.errors import MrciError, one_of
from mrci.results.balance import without_prefixes
from mrci.results.diagnostics import Diagnostics

Plots = Mapping[str, Callable[..., Any]]


def drawn(kinds: Plots, kind: str, ax: Any, **options: Any) -> Any:
    """An option that is None was not given."""
    one_of("kind", kind, kinds)
    given = {name: value for name, value in options.items() if value is not None}
    takes = {name: inspect.signature(plot).parameters for name, plot in kinds.items()}
    for option in given:
        if option not in takes[kind] and "options" not in takes[kind]:
            if others := [f'plot("{name}")' for name in kinds if option in takes[name]]:
                raise MrciError(
                    f'{option}= is for {", ".join(others)}. Leave it out of plot("{kind}").'
                )
            one_of(f'An option of plot("{kind}")', option, takes[kind])
    return kinds[kind](ax, **given)


def weight_plots(diagnostics: Diagnostics) -> Plots:
    plots = {"weights": _weights, "balance": _balance, "overlap": _overlap, "retention": _retention}
    return {kind: partial(plot, diagnostics) for kind, plot in plots.items()}


def _at(diagnostics: Diagnostics, selection: str | None) -> Diagnostics:
    return diagnostics if selection is None else diagnostics.selection(selection)


def _weights(diagnostics: Diagnostics, ax: Any, selection: str | None = None) -> Any:
    from mrci.report import plots

    own = _at(diagnostics, selection)
    relative = own._by_row(own._relative())
    return plots.weights(relative / len(relative), ess=own.ess, ax=ax)


def _balance(
    diagnostics: Diagnostics, ax: Any, selection: str | None = None, moments: bool = False
) -> Any:
    from mrci.report import plots

    frame = _at(diagnostics, selection).balance
    is_covariate = frame["kind"] == "covariate"
    # A redundant moment has no difference to show, and would push real ones off the page.
    shown = frame[is_covariate | ((frame["before"] != 0) & (moments or not is_covariate.any()))]
    if shown.empty:
        raise MrciError('This fit has no moments or covariates to balance. Try plot("weights").')
    if "selection" not in shown:
        return plots.balance(shown, ax=ax)
    return plots.balance(without_prefixes(shown), by="selection", ax=ax)


def _overlap(diagnostics: Diagnostics, ax: Any, selection: str | None = None) -> Any:
    from mrci.report import plots

    own = _at(diagnostics, selection)
    panels = {key: each[:2] for key, each in own._propensities().items()}
    arms = [each.selection.label for each in own._losing if each.selection.is_arm]
    if len(arms) == 2 == len(getattr(own._problem.layout.arms, "labels", ())):  # Mirror images.
        panels = {key: each for key, each in panels.items() if not key.endswith(f": {arms[0]}")}
    if not panels:
        raise MrciError('This fit has no propensity model to plot. Try plot("balance").')
    kept, lost = own._wording
    groups = kept.capitalize(), lost.capitalize()
    return plots.overlap(panels, groups=groups, xlabel=f"Fitted probability of being {kept}", ax=ax)


def _retention(diagnostics: Diagnostics, ax: Any, selection: str | None = None) -> Any:
    from mrci.report import plots

    own = _at(diagnostics, selection)
    if own.selections.empty:
        raise MrciError("Nothing is missing, so there is no retention to plot.")
    frame = own.selections.set_axis(["At risk", "Kept", "Effective size"], axis=1)
    return plots.retention(frame, xlabel=f"{own._problem.unit.capitalize()}s", ax=ax)
