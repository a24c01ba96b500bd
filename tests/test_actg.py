"""The trial analysis, against R's MultiRobust and known figures."""

import json
from pathlib import Path

import numpy as np
import pytest

import mrci

CASES = json.loads(Path(__file__).with_name("multirobust_actg175.json").read_text())["cases"]
TERMS = "treat + cd40 + age + wtkg + race + gender + str2 + offtrt"
FORMULA = f"cd496 ~ {TERMS}"


@pytest.mark.parametrize("case", CASES, ids=range(len(CASES)))
def test_estimates_are_within_a_hundredth_of_a_standard_error_of_r(actg, case):
    fit = mrci.regress(case["formula"], actg, taper=None, **case["arguments"])
    assert list(fit.params.index) == list(case["params"])
    assert np.all(np.abs(fit.params - list(case["params"].values())) < 0.01 * fit.bse)


def test_the_papers_model(actg):
    fit = mrci.regress(FORMULA, actg, propensity=f"r ~ {TERMS}", outcome=FORMULA)
    assert fit.params["treat"] == pytest.approx(53.55, abs=0.005)
    assert fit.bse["treat"] == pytest.approx(10.8, rel=0.02)
    assert fit.diagnostics.ess == pytest.approx(1132, abs=1)
    assert (fit.diagnostics.rank, fit.diagnostics.n_moments) == (1, 10)


def test_the_median_length_over_fifty_splits(actg):
    lengths = [2 * mrci.conformal(FORMULA, actg, random_state=seed).q_mr for seed in range(50)]
    assert 440 <= np.median(lengths) <= 456


@pytest.mark.filterwarnings("ignore::mrci.MrciWarning")
def test_a_law_that_covers_every_row_alike_does_not_strain_the_weights(actg):
    def fits(**options):
        formula = "cd496 ~ age + cd40"
        return [
            mrci.conformal(formula, actg, family="poisson", random_state=seed, **options)
            for seed in range(20)
        ]

    assert sum(not fit.diagnostics.balanced for fit in fits(taper=None)) >= 5
    for ours, without in zip(fits(), fits(propensity="~ age + cd40", outcome=[]), strict=True):
        assert not ours.warnings
        assert ours.q_mr == pytest.approx(without.q_mr, abs=without.q_mr_se)
