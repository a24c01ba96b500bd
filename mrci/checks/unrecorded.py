"""How much the result leans on the response's gaps following only values that were recorded."""

from __future__ import annotations

import numpy as np

from mrci.checks.filling import in_standard_errors
from mrci.errors import DataWarning, quoted
from mrci.notices import Notices
from mrci.planning.problem import Problem
from mrci.regression.estimate import Estimate

_MATTERS = 0.7  # In standard errors. A bias this large takes 95% limits to 89%.


def check_unrecorded(problem: Problem, estimate: Estimate, notices: Notices) -> None:
    correction = estimate.correction
    if correction is None or not correction.unrecorded:
        return
    names, biases = in_standard_errors(estimate, np.array([*correction.unrecorded.values()]))
    if not len(names):
        return
    worst = int(np.abs(biases.sum(axis=0)).argmax())
    if abs(total := biases[:, worst].sum()) < _MATTERS:
        return
    parts = np.sign(total) * biases[:, worst]
    chief = [k for k in np.argsort(-parts) if parts[k] > parts.max() / 3]
    named = quoted(name for k in chief for name in [*correction.unrecorded][k])
    term, response = names[worst], problem.response.name
    notices.warn(
        f'Whether "{response}" is missing follows {named}, where there are gaps too. The result '
        "assumes that it follows only the values that were recorded. If it follows the others "
        f'as well, "{term}" is off by about {abs(total):.1f} standard errors. Then pass order= '
        f'with the incomplete columns, and {named} before "{response}".',
        DataWarning,
    )
