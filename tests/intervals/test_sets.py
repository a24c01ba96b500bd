"""Sets of classes."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from mapie.classification import SplitConformalClassifier
from scipy import special
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.tree import DecisionTreeClassifier

import mrci

X, LABELS = ["x", "z"], np.array(["cat", "dog", "emu"])


def animals(n, seed, classes=3):
    """A multinomial logit in x, z and s. Most labels are lost where s is high."""
    rng = np.random.default_rng(seed)
    x, z, s = rng.normal(size=(3, n))
    etas = np.array([1.5 + 0 * x, x + 2.5 * s, z + 2 * s - x])[:classes]
    truth = LABELS[(etas + rng.gumbel(size=etas.shape)).argmax(axis=0)]
    y = pd.Series(truth).mask(rng.random(n) < special.expit(1.5 * s))
    return pd.DataFrame({"x": x, "z": z, "s": s, "y": y, "truth": truth})


def holds(sets, labels):
    return sets.to_numpy()[np.arange(len(sets)), sets.columns.get_indexer(labels)]


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")  # MAPIE's own probe.
@pytest.mark.parametrize("classes", [2, 3])
def test_with_nothing_missing_lac_gives_mapies_sets(classes):
    old, data, new = (animals(500, seed, classes) for seed in range(3))
    model = LogisticRegression().fit(old[X], old.truth)
    theirs = SplitConformalClassifier(model, 0.9).conformalize(data[X], data.truth)
    fit = mrci.conformal("truth ~ x + z", data, score="lac", predictor=mrci.prefit(model), folds=2)
    ours = fit.predict_set(new)
    np.testing.assert_array_equal(ours, theirs.predict_set(new[X])[1][..., 0])
    assert list(ours) == list(model.classes_)
    assert (ours.dtypes == "bool").all()


def test_our_own_binary_fit_is_split_conformal_on_a_logit():
    data, new, mask = animals(400, 1, 2), animals(300, 2, 2), np.arange(400) < 199
    fit = mrci.conformal("truth ~ x + z", data, score="lac", calibration=mask)
    dog, x = data.truth == "dog", sm.add_constant(data[X])
    logit = sm.Logit(dog[~mask], x[~mask]).fit(disp=0)
    q = np.sort(np.abs(dog - logit.predict(x))[mask])[179]
    chance = logit.predict(sm.add_constant(new[X]))
    assert fit.q_mr == pytest.approx(q)
    np.testing.assert_array_equal(fit.predict_set(new), np.c_[chance <= q, 1 - chance <= q])


def test_aps_adds_classes_from_the_likeliest_down():
    old, data = animals(500, 0), animals(499, 1)
    model = LogisticRegression().fit(old[X], old.truth)
    fit = mrci.conformal("truth ~ x + z", data, score="aps", predictor=mrci.prefit(model), folds=2)
    chances = model.predict_proba(data[X])
    order = np.argsort(-chances, axis=1)
    ordered = np.take_along_axis(chances, order, 1)
    before = np.take_along_axis(ordered.cumsum(axis=1) - ordered, order.argsort(axis=1), 1)
    q = np.sort(holds(pd.DataFrame(before, columns=LABELS), data.truth))[449]
    np.testing.assert_array_equal(fit.predict_set(data), before <= q + 1e-12)


@pytest.mark.filterwarnings("ignore::mrci.OverlapWarning")
@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("score", ["lac", "aps"])
def test_either_right_model_covers_where_the_labelled_rows_do_not(score, classes):
    data, new = animals(16_000, 1, classes), animals(20_000, 2, classes)
    model = mrci.prefit(LogisticRegression().fit(*(lambda d: (d[X], d.y))(data.dropna()[:500])))
    data = data[2000:]

    def coverage(**models):
        fit = mrci.conformal(
            "y ~ x + z", data, score=score, predictor=model, random_state=1, **models
        )
        return holds(fit.predict_set(new), new.truth).mean()

    assert coverage(propensity="~ s", outcome="~ x") == pytest.approx(0.9, abs=0.02)
    assert coverage(propensity="~ x", outcome="~ x + z + s") == pytest.approx(0.9, abs=0.02)
    assert coverage(propensity=[], outcome=[]) < 0.85


@pytest.mark.parametrize("score", ["lac", "aps"])
def test_ties_cost_no_coverage(score):
    data = animals(600, 1)
    stump = DecisionTreeClassifier(max_depth=1)
    fit = mrci.conformal("truth ~ x + z", data, score=score, predictor=stump, random_state=1)
    assert fit.scores.nunique() <= 6
    rows = data[fit.calibration_mask]
    assert holds(fit.predict_set(rows), rows.truth).mean() >= 0.9


@pytest.mark.filterwarnings("ignore::mrci.OverlapWarning")
def test_evaluate_and_the_plot_give_each_class():
    data, new = animals(2000, 1), animals(6000, 2)
    models = {"propensity": "~ s", "outcome": "~ x + z + s", "random_state": 1}
    fit = mrci.conformal("y ~ x + z", data, score="lac", predictor=LogisticRegression(), **models)
    sets = fit.predict_set(new)
    each = pd.DataFrame({"coverage": holds(sets, new.truth), "size": sets.sum(axis=1)})
    truth = pd.concat([each.mean().to_frame("all").T, each.groupby(new.truth).mean()])
    np.testing.assert_allclose(fit.evaluate(new.assign(y=new.truth))[list(each)], truth)
    weighted = fit.evaluate(new)
    assert list(weighted.index) == ["all", *LABELS]
    assert (abs(weighted.coverage - truth.coverage) < 3 * weighted.coverage_se).all()
    np.testing.assert_allclose(fit.plot("sets", data=new).lines[0].get_xdata(), weighted.coverage)
    assert "90% set for y" in str(fit.summary())


def test_numbers_are_classes_too_and_a_numeric_score_points_to_sets():
    data = animals(400, 1, 2).assign(k=lambda d: np.where(d.truth == "dog", 7, 2))
    by_label, by_number = (
        mrci.conformal(f"{left} ~ x", data, score="lac", random_state=1).predict_set()
        for left in ("truth", "k")
    )
    assert list(by_number) == [2, 7]
    np.testing.assert_array_equal(by_label, by_number)
    assert 'score="lac"' in str(mrci.conformal("I(k > 2) ~ x", data, random_state=1).summary())


def test_a_class_without_a_calibration_row_warns():
    data = animals(300, 1)
    mask = (data.index < 150) & (data.truth != "emu")
    call = {"score": "lac", "predictor": LogisticRegression(), "random_state": 1}
    with pytest.warns(mrci.DataWarning, match='No calibration row has the class "emu".*folds=10'):
        mrci.conformal("truth ~ x", data, calibration=mask, **call)
    assert not mrci.conformal("truth ~ x", data, folds=10, **call).warnings


@pytest.mark.parametrize(
    ("formula", "options", "complaint"),
    [
        ("x ~ z", {}, 'Sets are for classes.*score="absolute"'),
        ("truth ~ z", {"side": "lower"}, "no side= or bounds="),
        ("truth ~ z", {"family": "poisson"}, "Leave out family="),
        ("truth ~ z", {"quantile": 0.5}, "quantile="),
        ("truth ~ z", {"predictor": LinearRegression()}, "no predict_proba"),
        ("truth ~ z", {"predictor": mrci.prefit(LogisticRegression())}, "no classes_"),
        (
            "truth ~ z",
            {"predictor": mrci.prefit(LogisticRegression().fit([[0], [1]], [0, 1]))},
            'has the classes "0" and "1", but the response has "cat" and "dog"',
        ),
    ],
)
def test_bad_input_is_named(formula, options, complaint):
    with pytest.raises(mrci.MrciError, match=complaint):
        mrci.conformal(formula, animals(200, 1, 2), score="lac", **options)


def test_each_kind_of_fit_names_its_own_method():
    data = animals(200, 1, 2)
    with pytest.raises(mrci.MrciError, match="Use predict_set"):
        mrci.conformal("truth ~ x", data, score="lac").predict(data)
    with pytest.raises(mrci.MrciError, match='score="lac"'):
        mrci.conformal("z ~ x", data).predict_set(data)
