"""Nothing that changes after a fit can move its predictions."""

import functools
import pickle
import sys
import threading
import types

import numpy as np
import pytest

import mrci
from tests.formula.helpers import NEW, TRAIN

CAP = 100.0  # above all of training, so only new data can show a change
FAR = NEW.assign(x=NEW.x * 50)


def capped(x):
    return np.minimum(x, CAP)


def by_way_of_another(x):
    return np.array([capped(value) for value in x])


class Capper:
    def __init__(self, settings):
        self.settings = settings

    def __call__(self, x):
        return np.minimum(x, self.settings["cap"])


@pytest.mark.parametrize(
    "term",
    [
        *(
            "capped(x)",
            "by_way_of_another(x)",
            "x.map(capped)",
            "vectorized(x)",
            "helpers.capped(x)",
        ),
        *(
            "enclosing(x)",
            "defaulted(x)",
            "instance(x)",
            "method(x)",
            "partial(x)",
            "x.clip(0, cap)",
        ),
    ],
)
def test_a_function_keeps_what_it_read_in_the_fit(term, monkeypatch):
    cap, settings, array = CAP, {"cap": CAP}, np.array([CAP])
    scope = {
        "helpers": sys.modules[__name__],
        "vectorized": np.vectorize(capped),
        "enclosing": lambda x: np.minimum(x, cap),
        "defaulted": lambda x, at=array: np.minimum(x, at[0]),
        "instance": Capper(settings),
        "method": Capper(settings).__call__,
        "partial": functools.partial(np.minimum, array),
        "cap": cap,
    }
    fit = eval(f"mrci.regress('y ~ {term}', TRAIN)", globals(), scope)
    expected = mrci.regress("y ~ pmin(x, 100)", TRAIN).predict(FAR)
    cap = settings["cap"] = array[0] = scope["cap"] = 200.0
    monkeypatch.setitem(globals(), "CAP", cap)
    for kept in (fit, pickle.loads(pickle.dumps(fit))):
        np.testing.assert_allclose(kept.predict(FAR), expected)


@pytest.mark.parametrize("left", ["y", "scaled(y)"])
@pytest.mark.parametrize(
    "holder", [types.ModuleType("config"), type("Config", (), {}), threading.local()]
)
def test_a_change_that_cannot_be_kept_out_is_an_error(left, holder):
    def scaled(x):
        return x * holder.factor

    holder.factor = 2
    fit = mrci.conformal(f"{left} ~ {'scaled(x)' if left == 'y' else 'x'}", TRAIN, random_state=0)
    before = fit.evaluate(TRAIN)
    holder.factor = 3
    with pytest.raises(mrci.MrciError, match=r"scaled\(.*no longer gives the values.*Restore"):
        fit.evaluate(TRAIN)
    holder.factor = 2
    assert str(fit.evaluate(TRAIN)) == str(before)
