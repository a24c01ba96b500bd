"""The printed tables. Set MRCI_WRITE_SNAPSHOTS=1 to store new ones, then read the difference."""

import html
import os
from pathlib import Path

import numpy as np
import pytest

import mrci

RIGHT = {"propensity": "~ x + s", "outcome": "~ x + z + s"}
SNAPSHOTS = Path(__file__).with_name("snapshots")
FORMS = {"txt": "as_text", "html": "as_html", "tex": "as_latex", "md": "as_markdown"}


@pytest.fixture(scope="module")
def summaries(_aux):
    regression = mrci.regress("y ~ x + z", _aux, **RIGHT)
    interval = mrci.conformal("y ~ x + z", _aux, random_state=1, **RIGHT)
    naive = mrci.regress("y ~ x", _aux, propensity=[], outcome=[])
    return {
        "regression": regression.summary(),
        "conformal": interval.summary(),
        "diagnostics": interval.diagnostics.summary(),
        "comparison": mrci.compare(
            {"Complete cases": naive, "MR": regression, "Interval": interval}
        ),
    }


@pytest.mark.parametrize("suffix", FORMS)
@pytest.mark.parametrize("name", ["regression", "conformal", "diagnostics", "comparison"])
def test_snapshot(summaries, name, suffix):
    drawn, path = getattr(summaries[name], FORMS[suffix])() + "\n", SNAPSHOTS / f"{name}.{suffix}"
    if os.environ.get("MRCI_WRITE_SNAPSHOTS"):
        path.write_text(drawn, encoding="utf-8")
    assert drawn == path.read_text(encoding="utf-8")


def test_a_result_shows_as_its_summary(aux):
    fit = mrci.regress("y ~ x", aux)
    assert repr(fit) == fit.summary().as_text()
    assert fit._repr_html_() == fit.summary().as_html()


@pytest.mark.filterwarnings("ignore::mrci.OverlapWarning")
def test_text_fits_100_columns_and_small_numbers_keep_their_digits(aux):
    long = "a_very_long_name_" * 8
    data = aux.assign(**{long: aux.z * 1e9})
    fit = mrci.conformal(f"y ~ x * {long}", data, by="s", random_state=1)
    for summary in (
        fit.summary(),
        fit.diagnostics.summary(),
        mrci.compare(dict.fromkeys("abcdefgh", fit)),
    ):
        assert max(map(len, summary.as_text().splitlines())) <= 100
    assert f"{fit.beta_mr[long]:.3e}" in str(fit)


def test_levels_stay_text_in_every_format(aux):
    levels = ["a|b", "<b>", "50%_&", "[x]", "007"]
    data = aux.assign(g=np.array(levels)[aux.index % 5])
    summary = mrci.conformal("y_full ~ 0 + g", data, by="g", random_state=1).summary()
    assert all(f"g[{level}]" in summary.as_text() for level in levels)
    assert all(f"g[{level}]" in html.unescape(summary.as_html()) for level in levels)
    assert "g[<b>]" not in summary.as_html()
    assert r"50\%\_\&" in summary.as_latex()
    assert r"a\|b" in summary.as_markdown()


def test_compare_refuses_what_is_not_a_result():
    with pytest.raises(mrci.MrciError, match='"mine" is a int'):
        mrci.compare({"mine": 3})
