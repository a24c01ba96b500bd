"""Programs written against the first release keep their numbers."""

import json

import numpy as np
import pytest

from tests.release.program import CALLS, STORED

NUMBERS = json.loads(STORED.read_text())


@pytest.mark.filterwarnings("ignore::mrci.MrciWarning")
@pytest.mark.parametrize("name", CALLS)
def test_a_call_keeps_its_estimates_and_standard_errors(name):
    now, then = CALLS[name](), NUMBERS[name]
    np.testing.assert_allclose(now["estimates"], then["estimates"], rtol=1e-5, atol=1e-7)
    np.testing.assert_allclose(now["errors"], then["errors"], rtol=0.05)
