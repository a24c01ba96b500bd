"""Columns that arguments name get a formula's checks, and rows of weight 0 get none."""

import io

import numpy as np
import pandas as pd
import pytest

import mrci

_rng, N = np.random.default_rng(0), 240
DATA = pd.DataFrame(
    {
        "y": _rng.normal(size=N),
        "pay": _rng.lognormal(size=N),
        "sex": _rng.choice(["f", "m"], N),
        "site": [f"Site {k % 6}" for k in range(N)],
        "id": [f"Patient {k // 2}" for k in range(N)],
        "week": np.arange(N) % 2,
        "w": _rng.uniform(1, 4, 120).repeat(2),
    }
)
OUTSIDE = DATA.index < 20
SUBGROUP = DATA.assign(w=DATA.w.mask(OUTSIDE, 0))
LONG = {"subject": "id", "visit": "week"}


@pytest.mark.parametrize("spoil", [str.upper, lambda text: text.replace(" ", "\xa0")])
@pytest.mark.parametrize(
    ("name", "options"), [("site", {"cluster": "site"}), ("site", {"strata": "site"}), ("id", LONG)]
)
def test_labels_that_differ_in_case_or_spaces_are_named(spoil, name, options):
    data = DATA.copy()
    data.loc[[3, 9], name] = data.loc[[3, 9], name].map(spoil)
    with pytest.warns(mrci.DataWarning, match="differ only in case or spaces") as caught:
        mrci.regress("y ~ pay", data, **options)
    data[name] = eval(str(caught[0].message).split("same, use ")[1].removesuffix("."))
    fit, expected = (mrci.regress("y ~ pay", each, **options) for each in (data, DATA))
    np.testing.assert_allclose(fit.bse, expected.bse)


def test_the_groups_of_by_are_checked():
    data = DATA.assign(sex=DATA.sex.mask(DATA.index < 120, DATA.sex.str.upper()))
    with pytest.warns(mrci.DataWarning, match='"sex" has labels that differ only in case'):
        mrci.conformal("y ~ pay", data, by="sex", folds=3, random_state=0)


@pytest.mark.parametrize(
    ("sites", "message"),
    [
        (["a", "b", "c", "N/A"], 'cluster="site" has "N/A" in 60 rows, as text'),
        (["7", "8", "9", "007"], "the same number, such as '7' and '007'"),
        ([1, 2, 3, -99], '"site" is -99 in 60 rows'),
    ],
)
def test_other_doubtful_clusters_are_named(sites, message):
    with pytest.warns(mrci.DataWarning, match=message):
        mrci.regress("y ~ pay", DATA.assign(site=sites * 60), cluster="site")


@pytest.mark.parametrize("argument", ["weights", "fpc"])
@pytest.mark.parametrize(("cell", "advice"), [("#DIV/0!", "na_values"), ("1,000.5", "thousands")])
def test_text_among_numbers_is_shown(argument, cell, advice):
    file = DATA.assign(w=DATA.w.astype(str).mask(DATA.index == 5, cell)).to_csv()
    with pytest.raises(
        mrci.MrciError, match=f'{argument}="w".*"{cell}" in 1 row.*{advice}'
    ) as error:
        mrci.regress("y ~ pay", pd.read_csv(io.StringIO(file)), **{argument: "w"})
    assert "category" not in str(error.value)


@pytest.mark.parametrize("options", [{}, LONG], ids=["rows", "visits"])
@pytest.mark.parametrize(
    ("name", "cell"),
    [
        *(("pay", cell) for cell in (0, -99, np.inf, ".")),
        *(("sex", cell) for cell in ("", "NA", "F", "f ", None)),
        *(("week", cell) for cell in (np.nan, 0, "Unscheduled")),
        ("y", 999),
        ("id", None),
    ],
)
def test_rows_of_weight_0_are_not_judged(name, cell, options):
    data = SUBGROUP.assign(**{name: SUBGROUP[name].astype(object).mask(OUTSIDE, cell)})
    fit, expected = (
        mrci.regress("y ~ log(pay) + sex", each, weights="w", **options)
        for each in (data, DATA[~OUTSIDE])
    )
    np.testing.assert_allclose(fit.params, expected.params)
    np.testing.assert_allclose(fit.bse, expected.bse, rtol=1e-3)


@pytest.mark.parametrize("argument", ["cluster", "strata"])
@pytest.mark.parametrize("cell", ["", None])
def test_a_row_of_weight_0_needs_no_place_in_the_design(argument, cell):
    data = SUBGROUP.assign(site=SUBGROUP.site.mask(OUTSIDE, cell))
    fit, expected = (
        mrci.regress("y ~ pay", each, weights="w", **{argument: "site"})
        for each in (data, DATA[~OUTSIDE])
    )
    np.testing.assert_allclose([fit.params, fit.bse], [expected.params, expected.bse])


def test_a_fault_inside_the_subgroup_is_counted_there():
    data = SUBGROUP.assign(sex=SUBGROUP.sex.mask(SUBGROUP.index < 22, ""))
    with pytest.raises(mrci.MrciError, match='"" in 2 rows'):
        mrci.regress("y ~ sex", data, weights="w")


@pytest.mark.parametrize("options", [{"cluster": "k"}, {"strata": "k"}, LONG | {"subject": "k"}])
def test_an_infinite_label_is_named(options):
    data = DATA.assign(k=np.arange(N) // 2 * 1.0)
    expected = mrci.regress("y ~ pay", data, **options)
    with pytest.warns(mrci.DataWarning, match='="k" is infinite in 2 rows'):
        fit = mrci.regress("y ~ pay", data.assign(k=data.k.replace(5, np.inf)), **options)
    np.testing.assert_allclose(fit.bse, expected.bse)
