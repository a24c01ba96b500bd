"""A table saved as people save it, read with a plain `pd.read_csv`, is right or explained."""

import io

import numpy as np
import pandas as pd
import pytest

import mrci
from tests.formula.helpers import TRAIN

DATA = TRAIN[["y", "x", "g"]].assign(y=TRAIN.y.mask(TRAIN.id % 5 == 0))
CLEAN = DATA.to_csv(index=False, lineterminator="\n")
HEADER, BODY = CLEAN.split("\n", 1)


def saved(**options):
    return DATA.to_csv(index=False, **options)


def coefficients(content, **options):
    content = content if isinstance(content, bytes) else content.encode()
    return mrci.regress("y ~ x + g", pd.read_csv(io.BytesIO(content), **options), se=None).params


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n"),
        saved(na_rep="n/a"),
        saved(na_rep="#N/A"),
        saved(quoting=1),
        DATA.to_csv(),
        f"\n{CLEAN}\n\n",
        f"{HEADER}\n" + BODY.replace(",", ", "),
    ],
    ids=["mark", "crlf", "n/a", "#N/A", "quoted", "row numbers", "blank lines", "padded cells"],
)
def test_harmless_differences_give_the_clean_result(content):
    np.testing.assert_allclose(coefficients(content), coefficients(CLEAN))


@pytest.mark.parametrize(
    ("content", "advice", "options"),
    [
        pytest.param(saved(sep=";"), 'sep=";"', {"sep": ";"}, id="semicolons"),
        pytest.param(saved(sep="\t"), r'sep="\t"', {"sep": "\t"}, id="tabs"),
        pytest.param(saved(sep=" ", na_rep="NA"), r'sep=r"\s+"', {"sep": r"\s+"}, id="spaces"),
        pytest.param(
            saved(sep=";", decimal=","),
            'sep=";", and decimal=","',
            {"sep": ";", "decimal": ","},
            id="semicolons and decimal commas",
        ),
        pytest.param(saved(decimal=","), 'decimal=","', {"decimal": ","}, id="decimal commas"),
        pytest.param(f"Trial results,,\n{CLEAN}", "skiprows=1", {"skiprows": 1}, id="title"),
        pytest.param(f"Trial results\n{CLEAN}", "skiprows=1", {"skiprows": 1}, id="bare title"),
        pytest.param(f"Trial,,\n,,\n{CLEAN}", "skiprows=2", {"skiprows": 2}, id="title and gap"),
        pytest.param(
            f"sep=;\n{saved(sep=';')}", "skiprows=1", {"skiprows": 1, "sep": ";"}, id="sep line"
        ),
        pytest.param(saved(na_rep="."), "na_values=['.']", {"na_values": ["."]}, id="dots"),
        pytest.param(
            saved(na_rep="n.a."), "na_values=['n.a.']", {"na_values": ["n.a."]}, id="n.a."
        ),
        pytest.param(
            saved(na_rep=" n/a"), "na_values=[' n/a']", {"na_values": [" n/a"]}, id="padded gap"
        ),
        pytest.param(f"y, x, g\n{BODY}", "str.strip()", {"skipinitialspace": True}, id="padded"),
        pytest.param(BODY, "no header", {"names": ["y", "x", "g"]}, id="no header"),
    ],
)
def test_a_misread_file_is_explained_and_the_advice_works(content, advice, options):
    with pytest.raises(mrci.MrciError) as caught:
        coefficients(content)
    assert advice in str(caught.value)
    np.testing.assert_allclose(coefficients(content, **options), coefficients(CLEAN))


def test_a_byte_order_mark_left_in_a_name_is_explained():
    with pytest.raises(mrci.MrciError, match='encoding="utf-8-sig"'):
        coefficients(CLEAN.encode("utf-8-sig"), encoding="cp1252")
