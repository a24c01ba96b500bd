"""Bootstraps and folds of every design give one result, wherever they run."""

import joblib
import numpy as np
import pytest

import mrci
from tests.fitting.estimators import ESTIMATORS, data_for, fit

pytestmark = pytest.mark.filterwarnings("ignore::mrci.MrciWarning")
DESIGNS = {
    "several, terms": {},
    "visits": {},
    "treated": {},
    "least squares": {"weights": "t", "strata": "two", "cluster": "site"},
}


def results(name, n_jobs):
    data = data_for(name, 1)[0].assign(site=lambda d: d.index % 20)
    options = {**DESIGNS[name], "n_jobs": n_jobs}
    replicates = fit(name, data, se="bootstrap", n_boot=4, **options).bootstrap_params
    formula, arguments = ESTIMATORS[name]
    folded = mrci.conformal(formula, data, folds=3, random_state=1, **arguments, **options)
    return np.append(replicates, folded.q_mr)


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2,
            processes=False,
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            host="127.0.0.1",
            protocol="tcp://",
            scheduler_port=0,
        ) as local,
        distributed.Client(local),
    ):
        yield local


@pytest.mark.parametrize("name", DESIGNS)
def test_two_workers_give_the_result_of_one(name):
    np.testing.assert_allclose(results(name, 2), results(name, 1), rtol=1e-10)


@pytest.mark.parametrize("name", DESIGNS)
def test_so_does_a_local_dask_cluster(name, cluster):
    before = cluster.scheduler.n_tasks
    with joblib.parallel_config(backend="dask"):
        found = results(name, -1)
    assert cluster.scheduler.n_tasks > before
    np.testing.assert_allclose(found, results(name, 1), rtol=1e-10)


@pytest.mark.parametrize("name", DESIGNS)
def test_each_step_is_shown_and_ctrl_c_stops_it(name, capsys, monkeypatch):
    data = data_for(name, 1)[0].assign(site=lambda d: d.index % 20)
    formula, arguments = ESTIMATORS[name]
    before = mrci.regress(formula, data, progress=True, **arguments, **DESIGNS[name])
    shown = capsys.readouterr().err
    assert "Solving for the weights" in shown
    assert "Computing the standard errors" in shown

    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(mrci.selection.forward, "solve_weights", interrupt)
        mrci.regress(formula, data, progress=True, **arguments, **DESIGNS[name])
    capsys.readouterr()
    assert fit(name, data, **DESIGNS[name]).params.equals(before.params)
    assert capsys.readouterr().err == ""
