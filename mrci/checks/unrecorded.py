"""How much the result leans on the response's gaps following only values that were recorded."""

from __future__ import annotations

import numpy as np

from mrci.errors import DataWarning, quoted
from mrci.notices import Notices
from mrci.planning.problem import Problem
from mrci.regression.estimate import Estimate

_MATTERS = 0.7  # In standard errors. A bias this large takes 95% limits to 89%.


def check_unrecorded(problem: Problem, estimate: Estimate, notices: Notices) -> None:
    correction, is_known = estimate.correction, ~np.isnan(estimate.reported())
    if correction is None or not (correction.unrecorded and is_known.any()):
        return
    mapping = estimate.parameters.to_reported[is_known]
    errors = np.linalg.norm(correction.known_influence @ mapping.T, axis=0)
    floor = 1e-8 * np.abs(mapping @ estimate.fit.coef) + 1e-300
    biases = np.array([*correction.unrecorded.values()]) @ mapping.T / np.maximum(errors, floor)
    worst = int(np.abs(biases.sum(axis=0)).argmax())
    if abs(total := biases[:, worst].sum()) < _MATTERS:
        return
    parts = np.sign(total) * biases[:, worst]
    chief = [k for k in np.argsort(-parts) if parts[k] > parts.max() / 3]
    named = quoted(name for k in chief for name in [*correction.unrecorded][k])
    term, response = np.array(estimate.parameters.names)[is_known][worst], problem.response.name
    notices.warn(
        f'Whether "{response}" is missing follows {named}, where there are gaps too. The result '
        "assumes that it follows only the values that were recorded. If it follows the others "
        f'as well, "{term}" is off by about {abs(total):.1f} standard errors. Then pass order= '
        f'with the incomplete columns, and {named} before "{response}".',
        DataWarning,
    )
