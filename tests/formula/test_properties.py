"""The fit does not depend on how the same data is presented, and no text can crash it."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import mrci
from mrci.formula import quote
from mrci.formula.functions.builtins import BUILTINS
from tests.formula.helpers import TRAIN

DATA = TRAIN[["y", "x", "z", "k", "g", "b"]].assign(y=TRAIN.y.mask(TRAIN.id % 4 == 0))
FORMULA = "{y} ~ ns({x}, 2) + {z} + I({k}^2) + {g} + {b}"
PLAIN = FORMULA.format(**{name: name for name in DATA})


def fitted(data, formula=PLAIN):
    return mrci.regress(formula, data, se=None).predict(data)


@pytest.fixture(scope="module")
def expected():
    return fitted(DATA).to_numpy()


AWKWARD = [
    "C",
    "I",
    "R",
    "T",
    "Q",
    "Intercept",
    "TRUE",
    "in",
    "np",
    "ns",
    ".",
    "",
    "1",
    "a`\\",
    "~",
]


@given(st.lists(st.text() | st.sampled_from(AWKWARD), min_size=6, max_size=6, unique=True))
@example(AWKWARD[:6])
@example(AWKWARD[4:10])
@example(AWKWARD[9:])
def test_any_column_names(expected, new_names):
    renaming = dict(zip(DATA, new_names, strict=True))
    formula = FORMULA.format(**{old: quote(new) for old, new in renaming.items()})
    np.testing.assert_allclose(fitted(DATA.rename(columns=renaming), formula), expected, atol=1e-8)


NUMBER_TYPES = ["float64", "Float64", "object", "double[pyarrow]"]
TYPES = {
    "y": NUMBER_TYPES,
    "x": NUMBER_TYPES,
    "k": [*NUMBER_TYPES, "int8", "uint64", "Int64", "float32", "int16[pyarrow]"],
    "g": ["object", "string", "string[pyarrow]", "category"],
    "b": ["bool", "boolean", "object", "category", "bool[pyarrow]", "int8"],
}


@given(st.fixed_dictionaries({name: st.sampled_from(types) for name, types in TYPES.items()}))
def test_any_dtypes(expected, dtypes):
    pytest.importorskip("pyarrow")
    data = DATA.astype(dtypes)
    before = data.copy(deep=True)
    np.testing.assert_allclose(fitted(data), expected, atol=1e-8)
    pd.testing.assert_frame_equal(data, before)


def test_any_kind_of_table(expected):
    pl, pa = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    records = DATA.astype(object).where(DATA.notna(), None).to_dict("records")
    polars, arrow = pl.DataFrame(records), pa.Table.from_pylist(records)
    encoded = arrow.set_column(4, "g", arrow["g"].dictionary_encode())
    for data in (
        *(records, polars, arrow, encoded, encoded.to_pandas(types_mapper=pd.ArrowDtype)),
        polars.with_columns(pl.col("g").cast(pl.Categorical), pl.col("y").fill_null(np.nan)),
        polars.with_columns(pl.col("g").cast(pl.Enum(["unused", "c", "a", "b"]))),
        {name: DATA[name].to_numpy() for name in DATA},
        DATA.to_dict("list"),
        DATA.to_records(index=False),
    ):
        np.testing.assert_allclose(fitted(data), expected, atol=1e-8)


@given(
    st.permutations(range(len(DATA))),
    st.sampled_from([None, ["g"], ["k"], ["z"], ["g", "b"]]),
)
def test_any_row_order_and_index(expected, order, index):
    data = DATA.iloc[order]
    data = data if index is None else data.set_index(index, drop=False)
    predictions = fitted(data)
    pd.testing.assert_index_equal(predictions.index, data.index)
    np.testing.assert_allclose(predictions, expected[order], atol=1e-8)


@given(
    st.sampled_from(["x", "scale(x)", "poly(x, 3)", "ns(x, 3)", "bs(x, 4)", "x + I(x^2)", "x * b"]),
    st.integers(-12, 12),
    st.floats(-2000, 2000),
)
def test_any_units_and_origin(term, exponent, origin):
    formula = f"y ~ {term}"
    moved = DATA.assign(x=(DATA.x + origin) * 10.0**exponent)
    np.testing.assert_allclose(fitted(moved, formula), fitted(DATA, formula), atol=1e-7)


def fits_or_explains(text):
    """Whether it fitted. A coefficient can be NaN only if a warning says that some are."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mrci.MrciWarning)
        try:
            fit = mrci.regress(text, DATA, se=None)
        except mrci.MrciError as error:
            assert len(str(error)) > 20
            return False
        assert np.isfinite(fit.predict(DATA)[DATA.y.notna()]).all()
    assert fit.params.notna().any()
    assert not np.isinf(fit.params).any()
    if fit.params.isna().any():
        assert any(warning.category is mrci.NotEstimableWarning for warning in caught)
    return True


@pytest.mark.parametrize(
    ("text", "fits"), [("y ~ x", True), ("y ~ x + I(2 * x)", True), ("y ~ x +", False)]
)
def test_what_fits_and_what_is_explained(text, fits):
    assert fits_or_explains(text) is fits


OPERATORS = ["+", "-", "*", "/", ":", "^", "**", "%in%", "%%", "%/%", "&", "|", "==", "<"]
SYMBOLS = [*OPERATORS, *"!,()[]~.=`' \n#"]
ATOMS = st.sampled_from(
    [*"xzkgby0123.", "0.5", "1e400", "2L", "TRUE", "NA", "NULL", "'a'", "Sum", "1:3"]
)
CALLED = [*BUILTINS, "Q", "np.log", "np.where", "np.mean", "x.clip", "cr", "Treatment"]
KEYWORDS = ["", "", "", "df=", "knots=", "levels=", "labels=", "ref=", "raw=", "Boundary.knots="]


def compound(inner):
    arguments = st.lists(st.tuples(st.sampled_from(KEYWORDS), inner).map("".join), max_size=2)
    return st.one_of(
        st.tuples(inner, st.sampled_from(OPERATORS), inner).map(" ".join),
        inner.map("({})".format),
        st.builds(
            lambda name, first, rest: f"{name}({', '.join([first, *rest])})",
            *(st.sampled_from(CALLED), inner, arguments),
        ),
    )


EXPRESSIONS = st.recursive(ATOMS, compound, max_leaves=5)
SOUP = st.lists(ATOMS | st.sampled_from(SYMBOLS + CALLED), max_size=8).map("".join)


@settings(max_examples=300)
@given(st.sampled_from(["y ~ {}", "y ~ x + I({})", "{} ~ z", "{}"]), EXPRESSIONS | SOUP | st.text())
def test_any_text_gives_a_fit_or_an_mrci_error(template, text):
    fits_or_explains(template.format(text))
