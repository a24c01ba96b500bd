import numpy as np
import pandas as pd
import pytest

from mrci import MrciError
from mrci.formula import read_table
from mrci.inputs.named_columns import labels_of
from mrci.inputs.visit_order import read_visits

DATES = list(pd.to_datetime(["2020-01-05", "2020-02-01", "2021-01-01"]))


def long(visits):
    frame = pd.DataFrame({"id": np.repeat(["b", "a", "c"], len(visits))})
    frame["t"] = pd.concat([pd.Series(visits)] * 3, ignore_index=True)
    return frame.sample(frac=1, random_state=0)


def read(frame, subject="id", visit="t"):
    return read_visits(read_table(frame), subject, visit)


def category(labels, ordered=False):
    return pd.Categorical(labels, labels, ordered=ordered)


@pytest.mark.parametrize(
    "visits",
    [
        [0.5, 2, 10],
        DATES,
        ["Week 2", "week 4", "Week 10"],
        ["Day -7", "Day -1", "Day 1"],
        ["Visit-1", "Visit-2", "Visit-10"],
        ["1 month", "3 months", "12 months"],
        ["2", "10"],
        pd.Categorical(["Week 2", "Week 10"]),
        category(["Screening", "Day 10", "Week 2"]),
        category(["Baseline", "End"], ordered=True),
        category([3, 2, 1], ordered=True),
        pd.cut([1, 5, 20], [0, 2, 10, 30]),
    ],
)
def test_visits_come_in_the_order_of_time_whatever_the_rows(visits):
    frame = long(visits)
    found = read(frame)
    assert found.labels == list(visits)
    assert found.subject_labels == ["a", "b", "c"]
    assert [found.labels[k] for k in found.visit] == frame["t"].tolist()
    assert [found.subject_labels[k] for k in found.subject] == frame["id"].tolist()


@pytest.mark.parametrize(
    "visits",
    [
        ["Baseline", "Week 2"],
        ["Day 10", "Week 2"],
        ["Week 2", "week 2"],
        pd.Categorical(["pre", "post"]),
        category(["Week 4", "Week 1", "Week 2"]),
    ],
)
def test_labels_without_an_order_are_refused_and_the_advice_runs(visits):
    data = long(visits)
    with pytest.raises(MrciError, match=r'visit="t".*ordered category') as error:
        read(data)
    exec(str(error.value).split("last: ")[1].split(", rearranging")[0], {"data": data, "pd": pd})
    assert read(data).labels == list(data["t"].cat.categories)


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        ({"t": [1, 1, 1, 2]}, {}, '"id" a has 2 rows where "t" is 1'),
        ({"t": [1, None, 1, 2]}, {}, 'visit="t" is missing in 1 row, at index "1"'),
        ({"id": ["a", "a", " ", None]}, {}, 'subject="id" is missing in 2 rows'),
        ({"id": ["a", "a ", "b", "b"]}, {}, "differ only in spaces"),
        ({"id": [[1], [1], [2], [2]]}, {}, "cannot serve as labels"),
        ({}, {"visit": None}, "go together"),
        ({}, {"subject": None}, "go together"),
        ({}, {"visit": "id"}, 'both name "id"'),
        ({}, {"subject": "ID"}, 'Did you mean "id"'),
        ({}, {"subject": pd.Series([1, 2])}, "name of one column, not Series"),
    ],
)
def test_bad_input_is_named(change, arguments, message):
    with pytest.raises(MrciError, match=message):
        read({"id": ["a", "a", "b", "b"], "t": [1, 2, 1, 2], **change}, **arguments)


def test_actual_dates_are_not_visits():
    data = pd.DataFrame({"id": np.arange(30) // 3, "t": pd.date_range("2020-01-01", periods=30)})
    with pytest.raises(MrciError, match=r"30 different values.*actual date"):
        read(data)
    assert read(data.assign(t=np.arange(30) % 3)).labels == [0, 1, 2]


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow", "dict"])
def test_large_integers_stay_exact(library):
    values = [2**60 + 1, 2**60, 2**60 + 2, 2**60]
    data = {"id": values}
    if library != "dict":
        module = pytest.importorskip(library)
        data = module.table(data) if library == "pyarrow" else module.DataFrame(data)
    codes, labels = labels_of(read_table(data), "id", "cluster")
    assert (codes.tolist(), labels) == ([1, 0, 2, 0], sorted(set(values)))
    codes, labels = labels_of(read_table(data).take(np.array([2, 1])), "id", "cluster")
    assert (codes.tolist(), labels) == ([1, 0], [2**60, 2**60 + 2])
