"""`run`: check what was asked for, spread the replicates over workers, and gather their rows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mrci.errors import MrciError, one_of, quoted
from mrci.formula import Namespace, read_table
from mrci.inputs.arguments import checked_alpha
from mrci.inputs.dropping import gaps_in_models
from mrci.inputs.options import check_count
from mrci.inputs.request import Request
from mrci.inputs.roles import Roles
from mrci.models.seeds import Seeds
from mrci.parallel import check_options, run_all
from mrci.study import designs
from mrci.study.designs import DESIGNS, Design
from mrci.study.methods import METHODS
from mrci.study.replicate import Protocol, Replicate, recorded_warnings, run_replicate
from mrci.study.result import StudyResult


def run(
    settings: str | Iterable[str] | None = None,
    scenarios: str | Design | Iterable[str | Design] | None = None,
    methods: str | Iterable[str] | None = None,
    *,
    n: int = 1000,
    replicates: int = 50,
    n_test: int = 2000,
    alpha: float = 0.1,
    n_jobs: int | None = None,
    random_state: int | np.random.Generator | None = None,
    progress: bool | str = "auto",
) -> StudyResult:
    """A simulation study of coverage and length. With no arguments, the paper's.

    Parameters
    ----------
    settings
        `"S1"` to `"S4"` for scenarios A, B, C and H. `"both right"`, `"propensity right"`,
        `"outcome right"` and `"none right"` for H and AUX, which take those by default.
    scenarios
        Scenarios of `mrci.simulate`, or a `Design` of your own. By default A, B and C.
    methods
        `"CM-MRL"`, `"CM-MRL (paper)"`, `"SC"`, `"Impute-SC"`, `"WCCQR"` and `"WCCQR-CV"`. By
        default all. Within a replicate they share the data, the split and the test rows.
    n, replicates, n_test
        Each of the `replicates` fits on `n` rows and is tested on `n_test` fresh ones.
    alpha, random_state, progress
        As in `mrci.conformal`.
    n_jobs
        joblib's number of workers. The figures depend neither on it nor on joblib's backend.

    Examples
    --------
    >>> import mrci
    >>> study = mrci.study.run("S1", "A", ["CM-MRL", "SC"], replicates=3, random_state=1)
    >>> len(study.frame)
    6
    """
    check_count("n", n, 2)
    check_count("replicates", replicates, 1)
    check_count("n_test", n_test, 1)
    check_options(n_jobs, progress)
    asked = _listed("settings", settings)
    chosen = _designs(_listed("scenarios", scenarios) or designs.default_scenarios(asked))
    names = _listed("methods", methods) or list(METHODS)
    for name in names:
        one_of("Each method", name, METHODS)
    seed = Seeds(random_state).seed
    protocol = Protocol(names, int(n), int(n_test), checked_alpha(alpha), seed)
    plans = [(design, _settings_of(design, asked)) for design in chosen]
    for design, its_settings in plans:
        _check_before_running(protocol, Replicate(design, its_settings, 0))
    batches = run_all(
        partial(run_replicate, protocol),
        [Replicate(*plan, number) for plan in plans for number in range(replicates)],
        label="Replicates",
        n_jobs=n_jobs,
        progress=progress,
    )
    order = {
        "setting": list(dict.fromkeys(name for _, its_settings in plans for name in its_settings)),
        "scenario": [design.name for design in chosen],
        "method": names,
    }
    rows = sorted(
        (row for batch in batches for row in batch),
        key=lambda row: [labels.index(row[column]) for column, labels in order.items()],
    )
    return StudyResult(pd.DataFrame(rows), protocol, int(replicates))


def _listed(argument: str, given: Any) -> list[Any] | None:
    if given is None:
        return None
    if isinstance(given, Mapping):
        raise MrciError(
            f"{argument} takes a name or a list, not a dict. For data or working models of your "
            "own, pass scenarios=mrci.study.Design(...)."
        )
    items = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not items:
        raise MrciError(f"{argument} is empty. Name at least one, or leave it out for the default.")
    counts = Counter(item.name if isinstance(item, Design) else str(item) for item in items)
    if repeated := [name for name, count in counts.items() if count > 1]:
        raise MrciError(f"{argument} has {quoted(repeated)} more than once. Keep one of each name.")
    return items


def _designs(scenarios: list[Any]) -> list[Design]:
    for scenario in scenarios:
        if not isinstance(scenario, Design):
            one_of("A scenario that is not a mrci.study.Design", scenario, DESIGNS)
    return [each if isinstance(each, Design) else DESIGNS[each] for each in scenarios]


def _settings_of(design: Design, asked: list[Any] | None) -> list[str]:
    for setting in asked or []:
        if not isinstance(setting, str) or setting not in design.settings:
            raise MrciError(
                f'Scenario "{design.name}" has no setting {setting!r}. Choose from '
                f"{quoted(design.settings, most=20)}, or leave settings out to give each scenario "
                "its own."
            )
    return asked or designs.default_settings(design)


def _check_before_running(protocol: Protocol, replicate: Replicate) -> None:
    """A mistake in a design is one error now, not a failure in every replicate."""
    design, seed = replicate.design, replicate.seed(protocol, "data")
    data = designs.draw(design, protocol.n, seed).data
    if not data.equals(designs.draw(design, protocol.n, seed).data):
        raise MrciError(
            f'Design "{design.name}" gave different rows for the same seed, so the study could not '
            "be repeated. Draw them all from numpy.random.default_rng(seed)."
        )
    if data.equals(designs.draw(design, protocol.n, replicate.seed(protocol, "test")).data):
        raise MrciError(
            f'Design "{design.name}" gave the same rows for two seeds, so the test rows would not '
            "be fresh. Draw them from numpy.random.default_rng(seed)."
        )
    for setting in replicate.settings:
        models = designs.working_models(design, setting)
        with recorded_warnings():
            request = Request(design.formula, Namespace(), models["propensity"], models["outcome"])
            roles = Roles(request, read_table(data))
            gappy = dict.fromkeys(
                [*roles.incomplete, *(column for _, column in gaps_in_models(roles))]
            )
        if gappy:
            raise MrciError(
                f'Design "{design.name}" has gaps in {quoted(gappy)}, but a study is of gaps in '
                "the response alone. Generate the other columns whole."
            )
        for name in protocol.methods:
            if (role := METHODS[name].needs) and not models[role]:
                raise MrciError(
                    f'Setting "{setting}" has no {role} model, which {name} needs. Add one, or '
                    f"list methods= without {name}."
                )
