"""A float32 column's levels print as they were typed, and match."""

import numpy as np
import pandas as pd
import pytest

import mrci
from mrci.formula import read_table

DOSE, Y = np.tile([0.1, 0.3, 2.5], 20), np.random.default_rng(0).normal(size=60)
SINGLE = DOSE.astype(np.float32)


@pytest.mark.parametrize(
    "dose",
    [SINGLE, pd.array(SINGLE, "Float32"), pd.Categorical(SINGLE), SINGLE.astype(float)],
    ids=["numpy", "nullable", "category", "widened"],
)
def test_levels_are_as_typed(dose):
    fit = mrci.regress("y ~ factor(dose)", pd.DataFrame({"dose": dose, "y": Y}))
    assert list(fit.params.index[1:]) == ["factor(dose)[T.0.3]", "factor(dose)[T.2.5]"]
    means = [Y[0::3].mean(), Y[1::3].mean()]
    np.testing.assert_allclose(fit.means("dose", at={"dose": [0.1, 0.3]}).frame.estimate, means)
    np.testing.assert_allclose(fit.predict({"dose": SINGLE[:2]}), means)


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
def test_a_comparison_finds_the_typed_value(library):
    module, columns = pytest.importorskip(library), {"dose": SINGLE, "y": Y}
    data = module.table(columns) if library == "pyarrow" else module.DataFrame(columns)
    fit = mrci.regress("y ~ I(dose == 0.1)", data)
    assert fit.params.sum() == pytest.approx(Y[::3].mean())


def test_measurements_keep_their_values():
    measured = Y.astype(np.float32)
    assert read_table({"y": measured}).column("y").values.tolist() == measured.tolist()
