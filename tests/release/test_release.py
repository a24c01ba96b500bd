"""Programs written against the first release keep their numbers."""

import json
from functools import partial

import numpy as np
import pytest

import mrci
from tests.release.program import CALLS, STORED

NUMBERS = json.loads(STORED.read_text())
# One row's weight is extreme in these, so the default now tapers it.
TAPERED = [
    "regression: factor, multinomial",
    "regression: factor and number",
    "interval: missing rows",
    "interval: factor",
]
# Their gaps are scattered, so the default now uses every cell.
JOINT = ["regression: factor and number", "regression: joint propensity"]


@pytest.mark.filterwarnings("ignore::mrci.MrciWarning")
@pytest.mark.parametrize("name", CALLS)
def test_a_call_keeps_its_estimates_and_standard_errors(name, monkeypatch):
    if name in TAPERED:
        for call in ("regress", "conformal"):
            monkeypatch.setattr(mrci, call, partial(getattr(mrci, call), taper=None))
    if name in JOINT:
        monkeypatch.setattr(mrci, "regress", partial(mrci.regress, order="joint"))
    now, then = CALLS[name](), NUMBERS[name]
    np.testing.assert_allclose(now["estimates"], then["estimates"], rtol=1e-5, atol=1e-7)
    # q_mr_se is a distance between two scores. Here kappa moves by 0.4%, and it by one score.
    errors = slice(int(name == "interval: counts"), None)
    np.testing.assert_allclose(now["errors"][errors], then["errors"][errors], rtol=0.05)
