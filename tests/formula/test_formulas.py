"""What formulas mean, what their columns are called, and how mistakes in them are reported."""

import math
import re

import numpy as np
import pandas as pd
import patsy
import pytest

import mrci
from mrci import MrciError
from mrci.formula import quote, read_table
from tests.formula.helpers import NEW, TRAIN, learn, names, parse, values


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("~ x:z + g + w", "Intercept g[T.b] g[T.c] w x:z"),
        ("~ (x + z + w)^2", "Intercept x z w x:z x:w z:w"),
        ("~ x * h", "Intercept x h[T.V] x:h[T.V]"),
        ("~ h/x - 1", "h[u] h[V] h[u]:x h[V]:x"),
        ("~ 0 + x + 1", "Intercept x"),
        ("~ I(x^2) + log(x) + b", "Intercept I(x^2) log(x) b[T.True]"),
        ("~ x + I(x^2) - I(x ** 2) - `x`", "Intercept"),
        ("~ Solar.R + class + lambda + µg", "Intercept Solar.R class lambda µg"),
        ("~ Intercept + C + I", "Intercept `Intercept` C I"),
        ("~ poly(x,2)", "Intercept poly(x,2)[0] poly(x,2)[1]"),
        ("~ C(k>2)", "Intercept C(k>2)[T.True]"),
        ("~ x +  # dose\n  z +\n  + w", "Intercept x z w"),
        ("~ relevel(g,'c')", "Intercept relevel(g,'c')[T.a] relevel(g,'c')[T.b]"),
        ("~ relevel(factor(g),2)", "Intercept relevel(factor(g),2)[T.a] relevel(factor(g),2)[T.c]"),
        ("~ cut(k,c(-1,2,Inf))", "Intercept cut(k,c(-1,2,Inf))[T.(2,Inf]]"),
    ],
)
def test_names_are_as_typed_and_in_rs_order(formula, expected):
    assert names(formula) == expected.split()


def test_operators_inside_names_and_strings_survive():
    data = {"a^2 + TRUE": [1.0, 2.0, 4.0], "g": ["x^2", "a %in% b", "x^2"]}
    formula = '~ 0 + `a^2 + TRUE` + as.numeric(g == "x^2")'
    assert names(formula, data) == ["`a^2 + TRUE`", 'as.numeric(g == "x^2")']
    np.testing.assert_array_equal(values(formula, data), [[1, 1], [2, 0], [4, 1]])


@pytest.mark.parametrize("dtype", ["int8", "uint8", "int32", "Int8"])
def test_small_integers_neither_overflow_nor_xor(dtype):
    data = pd.DataFrame({"x": [100, 3]}, dtype=dtype)
    expected = [[1e4, 1e10, -100], [9, 243, -3]]
    np.testing.assert_array_equal(values("~ 0 + I(x^2) + I(x^5) + I(-x)", data), expected)


@pytest.mark.parametrize(
    "right",
    [
        "C(k) + Q('body mass') + np.log(x) + I(x**2)",
        "C(g, Treatment(reference='b'))",
        "C(g, Sum) + C(k, Poly) + C(b, Helmert)",
        "C(g, levels=['c', 'a', 'b'])",
        "center(x) + standardize(z) + standardize(w, center=False, ddof=1)",
        "bs(x, df=6, include_intercept=True, lower_bound=0, upper_bound=10)",
        "cr(x, df=4, constraints='center')",
        "I((x > 2) & ~(z < 0))",
        "np.where(z > 0, x, -1) + np.clip(x, 2, 3) + I(k // 2 + k % 2 * np.pi)",
        "x.clip(upper=3) + np.maximum(x, w)",
        "g.isin(['a', 'b'])",
        "I(b.astype(int))",
    ],
)
def test_patsys_own_syntax_gives_patsys_matrix(right):
    training = patsy.dmatrix(right, TRAIN.drop(columns=["C", "I"]))
    design, matrix = learn(f"~ {right}")
    np.testing.assert_allclose(matrix.values, training, atol=1e-12)
    (new,) = patsy.build_design_matrices([training.design_info], NEW.drop(columns=["C", "I"]))
    np.testing.assert_allclose(design.build(read_table(NEW)).values, new, atol=1e-12)


def test_the_callers_functions_and_settings_are_visible():
    def hinge(x, at):
        return np.maximum(x - at, 0)

    threshold, sites, log = 2, ["a", "c"], math.log  # noqa: F841
    fit = mrci.regress("y ~ hinge(x, threshold) + I(g %in% sites) + log(w)", TRAIN)
    plain = TRAIN.assign(x=hinge(TRAIN.x, 2), g=TRAIN.g != "b", w=np.log(TRAIN.w))
    np.testing.assert_allclose(fit.params, mrci.regress("y ~ x + g + w", plain).params)


def test_a_users_own_function_replaces_ours_and_a_column_beats_a_variable():
    np.testing.assert_array_equal(
        values("~ 0 + scale(x)", scale=lambda v: v / 2, x=7).T[0], TRAIN.x / 2
    )


@pytest.mark.parametrize("term", ["ifelse(z > 0, log(z), 0)", "np.where(z > 0, np.log(z), 0)"])
def test_an_undefined_value_in_the_branch_not_taken_is_harmless(term):
    np.testing.assert_allclose(values(f"~ {term}")[:, 1], np.log(TRAIN.z.where(TRAIN.z > 0, 1)))


def test_a_function_cannot_change_the_data():
    def overwrite(column):
        column[:] = 1.0
        return column

    np.testing.assert_array_equal(
        values("~ 0 + overwrite(x) + x", overwrite=overwrite)[:, 1], TRAIN.x
    )


@pytest.mark.parametrize("term", ["xx", "log(xx)", "I(z * xx)", "ifelse(b, xx, 0)", "xx.abs()"])
@pytest.mark.parametrize("array", [TRAIN.x, TRAIN.x.to_numpy(), TRAIN.x.tolist(), None])
def test_data_never_comes_from_the_callers_variables(term, array):
    with pytest.raises(MrciError, match=r'Did you mean "x"|not a known function'):
        learn(f"~ {term}", xx=array)


@pytest.mark.parametrize("term", ["np.add(x, xx)", "poly(x, xx)", "I(x * np.abs(x=xx))"])
def test_data_cannot_slip_in_as_a_setting(term):
    with pytest.raises(MrciError):
        learn(f"~ {term}", xx=TRAIN.z.to_numpy())


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("x - mean(x)", NEW.x - TRAIN.x.mean()),
        ("x - x.mean()", NEW.x - TRAIN.x.mean()),
        ("x / sd(x, na.rm = TRUE)", NEW.x / TRAIN.x.std()),
        ("x / x.std()", NEW.x / TRAIN.x.std()),
        ("x - np.median(x)", NEW.x - TRAIN.x.median()),
        ("x - (x * z).max()", NEW.x - (TRAIN.x * TRAIN.z).max()),
        ("x > quantile(x, 0.2)", NEW.x > TRAIN.x.quantile(0.2)),
        ("gappy - mean(z)", NEW.gappy - TRAIN.z.mean()),
        ("gappy - np.mean(gappy)", NEW.gappy - TRAIN.gappy.mean()),
    ],
)
def test_summaries_keep_their_training_value(term, expected):
    design, _ = learn(f"~ I({term})")
    np.testing.assert_allclose(design.build(read_table(NEW)).values[:, 1], expected)


@pytest.mark.parametrize(
    "term",
    [
        *("rank(x)", "x.rank()", "cumsum(x)", "np.cumsum(x)", "x.shift()", "np.sort(x)"),
        *("zscore(x)", "trim(x)", "is_high(x)", "pd.qcut(x, 3)", "pd.cut(x, 3)", "np.gradient(x)"),
        "x.groupby(g).transform('mean')",
    ],
)
def test_terms_that_depend_on_other_rows_are_refused(term):
    functions = {
        "zscore": lambda v: (v - v.mean()) / v.std(),
        "trim": lambda v: v.clip(upper=v.quantile(0.99)),
        "is_high": lambda v: v > v.median(),
    }
    with pytest.raises(MrciError, match="depends on the other rows"):
        learn(f"~ {term}", **functions)


@pytest.mark.parametrize(
    ("formula", "place", "complaint"),
    [
        ("y ~ x + (1 | g)", "|", 'pass cluster="g"'),
        ("y ~ (1 + x || `study site`/id)", "||", 'pass cluster="study site"'),
        ("y ~ (1 | factor(k)) + x", "|", 'pass cluster="k"'),
        ("y ~ x + log(y + 9)", "log(y + 9)", "both sides"),
        ("log(w) ~ x:w", "w", "both sides"),
        ("y ~ I(x^2) + log(z", "(", "never closed"),
        ("y ~ x + z)", ")", "closes nothing"),
        ("y ~ x +\n  body mass", "mass", "backticks"),
        ("y ~ `body mass + x", "`", "never closed"),
        ("y ~ x +", "+", "nothing after"),
        ("y ~ ", "~", "nothing after"),
        ("y ~ x ~ z", "~", "more than one"),
        ("y ~ z + x^2", "x^2", "Write I(x^2)"),
        ("y ~ x/100", "100", "inside I()"),
        ("y ~ x * 1", "1", "inside I()"),
        ("y ~ z + x > 0", ">", "inside I()"),
        ("y ~ (x + z)^w", "w", "whole number"),
        ("y ~ I(0 < x < 1)", "<", "Join them with &"),
        ("y ~ x - offset(z)", "offset(z)", "only add an offset"),
        ("y ~ x:offset(z)", "offset(z)", "only add an offset"),
        ("y ~ data$x", "$", "without its data frame"),
        ("y ~ x − 1", "−", "plain minus"),
        ("y ~ sqr(x)", "sqr(x)", "Did you mean sqrt()"),
        ("y ~ is.na(gappy)", "is.na(gappy)", "stays missing"),
        ("y ~ gappy.fillna(0)", "gappy.fillna(0)", "stays missing"),
        ("cbind(y, k, z) ~ x", "cbind(y, k, z)", "one response at a time"),
        ("y ~ 'x'", "'x'", "backticks"),
    ],
)
def test_errors_point_into_the_formula_as_typed(formula, place, complaint):
    with pytest.raises(MrciError, match=re.escape(complaint)) as caught:
        learn(formula)
    *_, line, carets = str(caught.value).splitlines()
    assert line.strip() in formula
    assert line[carets.index("^") : len(carets)] == place


@pytest.mark.parametrize(
    ("formula", "complaint"),
    [
        ("x + z", "has no ~. Add one"),
        (None, "must be text"),
        ("y ~ Body.mass", "Did you mean `body mass`?"),
        ("y ~ μg", 'Did you mean "µg"?'),
        ("y ~ x - ID", 'Did you mean "id"?'),
        ("y ~ log(k)", 'log(k) from column "k": it is undefined or infinite in 10 rows'),
        ("y ~ I(log(k - 1) > 0)", "undefined or infinite in 10 rows"),
        ("y ~ I(x - np.mean(log(k - 1)))", "undefined or infinite in 20 rows"),
        ("y ~ scale(log(k))", "undefined or infinite in 10 rows"),
        ("y ~ ifelse(k > 0, x, NA)", "undefined or infinite in 10 rows"),
        ("y ~ I(x * 1e200):I(w * 1e200)", "overflows in 60 rows"),
        ("y ~ log(g)", 'needs numbers, but is given the labels "a", "b" and "c"'),
        ("y ~ I(g > 'a')", "needs numbers"),
        ("y ~ I(g == c('a', 'b'))", "%in%"),
        ("y ~ I(x * c(1, 2))", "vector of constants"),
        ("y ~ mean(x)", "one constant"),
        ("y ~ max(x, 2)", "use pmax()"),
        ("y ~ offset(g)", "one column of numbers"),
        ("y ~ poly(k, 6)", "6 distinct values"),
        ("y ~ ns(x, degree = 2)", 'cannot take the argument "degree"'),
        ("y ~ bs(x, knots = 99)", "knots must lie within"),
        ("y ~ ns(x, 3, Boundary.knots = c(98, 99))", "no value lies within"),
        ("y ~ log(.)", "only as a term of the right side"),
        ("y ~ only_in_company(x)", "depends on the other rows"),
        ("y ~ cut(k, 0:5)", "outside the breaks, 0 to 5, in 10 rows"),
        ("y ~ relevel(g, ref = 'd')", "not among the levels"),
        ("y ~ factor(g, levels = c('a', 'b'))", '"c" in 20 rows'),
        ("y ~ C(g, Treatment('d'))", "contrast does not fit"),
        ("y ~ factor(id)", "identifier"),
        ("y ~ as.numeric(g)", "as.numeric(factor(...))"),
    ],
)
def test_errors_give_the_cause(formula, complaint):
    def only_in_company(x):
        return ["some"] * len(x) if len(x) > 1 else [np.nan]

    with pytest.raises(MrciError, match=re.escape(complaint)):
        learn(formula, only_in_company=only_in_company)


def test_a_formula_knows_its_parts():
    formula = parse(" np.log( `y` )~x +z ")
    assert (formula.left, formula.left_name, formula.right) == ("np.log( `y` )", None, "x +z")
    assert formula.label == 'The formula ("np.log( `y` )~x +z")'
    assert formula.same_left(parse("log(Q('y')) ~ 1"))
    assert not any(formula.same_left(parse(other)) for other in ("y ~ x", "log2(y) ~ x", "~ x"))
    assert [parse(f"{left} ~ 1").left_name for left in ("R", "`a b`", "Q('a b')", "")] == [
        *("R", "a b", "a b", None)
    ]
    assert len(parse("y ~ " + " + ".join(["x"] * 99)).label) < 100
    assert [quote(name) for name in ("Solar.R", "a b", "2x", "a`b")] == [
        *("Solar.R", "`a b`", "`2x`", r"`a\`b`")
    ]


def test_terms_know_their_columns_and_equal_keys():
    table = read_table(TRAIN)

    def terms(text, **variables):
        return parse(text, **variables).terms(table, lambda: ["id", "z", "g"])

    assert terms("y ~ log(x):w + . - id + offset(t)").columns == ("x", "w", "z", "g", "t")
    assert terms("y ~ z*g").key == terms("R ~ . - id + `z`:g").key
    different = ["~ z + g", "~ g + z", "~ z + g - 1", "~ z + g + offset(t)", "~ I(z * a)"]
    assert len({terms(text, a=1).key for text in different} | {terms("~ I(z * a)", a=2).key}) == 6
    assert parse("~ x").terms(table, lambda: pytest.fail("no dot")).columns == ("x",)


def test_factor_columns_are_those_whose_own_categories_enter():
    design, _ = learn("~ relevel(factor(k), 2) + b:x + C(g) + I(h == 'u') + cut(z, 2)")
    assert design.factor_columns == {"k", "b", "g"}


def test_an_interaction_without_its_margins_is_coded_as_in_r_and_not_as_in_patsy():
    assert names("~ x:g + g:h") == [
        *("Intercept", "x:g[a]", "x:g[b]", "x:g[c]", "g[a]:h[T.V]", "g[b]:h[T.V]", "g[c]:h[T.V]")
    ]
    theirs = patsy.dmatrix("x:g + g:h", TRAIN)
    ours = values("~ g + x:g + g:h")
    assert np.linalg.matrix_rank(np.hstack([ours, theirs])) == ours.shape[1] == theirs.shape[1] == 9


def test_two_columns_of_labels_are_compared_and_chosen_by_label():
    data = {"g": ["a", "b", "c", "c"], "h": ["b", "b", "c", "d"]}
    assert values("~ as.numeric(g == h)", data)[:, 1].tolist() == [0, 1, 1, 0]
    design, matrix = learn("~ 0 + ifelse(g == 'a', g, h)", data)
    assert [name[-2] for name in design.names] == list("abcd")
    np.testing.assert_array_equal(matrix.values, np.eye(4))


@pytest.mark.parametrize("name", ["sin", "cos", "tan", "sinh", "cosh", "tanh"])
def test_each_trigonometric_function_has_its_inverse(name):
    np.testing.assert_allclose(values(f"~ 0 + a{name}({name}(v))", {"v": [0.5]}), 0.5)


def test_a_one_level_factor_is_reported_as_constant():
    with pytest.warns(mrci.NotEstimableWarning, match=r"g\[a\]"):
        mrci.regress("y ~ x + g", TRAIN.assign(g="a"))


def test_spline_knots_on_a_tied_boundary_are_dropped():
    data = {"x": np.r_[np.zeros(30), np.linspace(1, 9, 20), np.full(30, 10)]}
    for term, width in (("ns(x, 4)", 2), ("bs(x, 6)", 4)):
        assert np.linalg.matrix_rank(values(f"~ {term}", data)) == 1 + width


@pytest.mark.parametrize(
    "formula",
    [
        "~ .^9",
        "~ " + "*".join(f"x{k}" for k in range(40)),
        "~ " + ":".join(f"factor(x{k})" for k in range(40)),
    ],
)
def test_a_runaway_expansion_is_refused(formula):
    with pytest.raises(MrciError, match="5,000 columns"):
        learn(formula, {f"x{k}": [0, 1, 2] for k in range(40)})


@pytest.mark.parametrize("term", ["factor(g)", "poly(x, 1000)", "ns(x, 1000)", "bs(x, 1000)"])
def test_a_design_too_large_is_refused_before_it_is_allocated(term):
    rows = np.arange(600_000)
    with pytest.raises(MrciError, match=r"600,000 rows by 1,00\d columns.*500,000,000 cells"):
        learn(f"~ {term}", {"g": rows % 1000, "x": rows})


def test_long_formulas_work_and_deep_ones_are_refused():
    data = {f"x{k}": [1.0] for k in range(2000)}
    assert len(names("~ " + " + ".join(data), data)) == 2001
    assert names("~ " + "(" * 40 + "x" + ")" * 40 + " + " + "z:" * 100 + "z") == [
        "Intercept",
        "x",
        "z",
    ]
    for text, complaint in [
        ("(" * 41 + "x" + ")" * 41, "nests more than 40 brackets"),
        (f"I({'-' * 2000}x)", "chains over 120 operations"),
        (f"I({'x + ' * 121}x)", "chains over 120 operations"),
        ("x:" * 3000 + "x", "nests too many operators"),
    ]:
        with pytest.raises(MrciError, match=complaint):
            learn(f"~ {text}")
