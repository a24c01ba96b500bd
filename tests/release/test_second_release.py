"""Programs written against the second release keep their numbers and their arguments."""

import json
from functools import partial

import numpy as np
import pytest

import mrci
from tests.release import second_program as program

pytestmark = pytest.mark.filterwarnings("ignore::mrci.MrciWarning")

NUMBERS = json.loads(program.STORED.read_text())
SIGNATURES = json.loads(program.SIGNATURES.read_text())
DEFAULT_ORDER = [name for name in NUMBERS if "default order" in name]
# Small selections and slack took the place of these fallbacks. Their own tests check them.
REPLACED = [name for name in NUMBERS if "fallback" in name]
# A numbered site is now left out of the ranking, as an identifier is.
del NUMBERS["missingness"]["rows predictors"][18:21]


def check(call):
    now, then = program.CALLS[call](), NUMBERS[call]
    assert now.keys() == then.keys()
    for name, values in then.items():
        assert len(now[name]) == len(values), name
        if f"{name} se" in then:
            moved = np.subtract(now[name], values) / then[f"{name} se"]
            np.testing.assert_allclose(moved, 0, atol=1e-7, err_msg=f"{name}, in standard errors")
        elif name.endswith(" se"):
            np.testing.assert_allclose(now[name], values, rtol=1e-7, err_msg=name)
        else:
            np.testing.assert_allclose(now[name], values, rtol=1e-7, atol=1e-8, err_msg=name)


@pytest.mark.parametrize("call", [name for name in NUMBERS if name not in DEFAULT_ORDER + REPLACED])
def test_a_call_keeps_its_numbers(call):
    check(call)


@pytest.mark.parametrize("call", REPLACED)
def test_a_call_that_took_a_fallback_still_answers(call):
    now, then = program.CALLS[call](), NUMBERS[call]
    moved = np.abs(np.subtract(now["params"], then["params"]) / then["params se"])
    assert np.median(moved) < 1


@pytest.mark.parametrize("call", DEFAULT_ORDER)
def test_an_order_gives_the_numbers_of_the_earlier_default(call, monkeypatch):
    order = "joint" if call.endswith("covariates") else "auto"
    for name in ("regress", "conformal"):
        monkeypatch.setattr(mrci, name, partial(getattr(mrci, name), order=order))
    check(call)


def test_every_member_and_argument_remains_with_its_default():
    objects = program.public_objects()
    for path, then in SIGNATURES.items():
        owner, name = path.split(".")
        assert hasattr(objects[owner], name), path
        if then:
            now = program.arguments_of(getattr(objects[owner], name))
            assert {argument: now.get(argument) for argument in then} == then, path
            by_position = [argument for argument in then if "POSITIONAL" in then[argument][0]]
            assert list(now)[: len(by_position)] == by_position, path
            added = [now[argument] for argument in now.keys() - then.keys()]
            assert all(default != "required" or "VAR" in kind for kind, default in added), path
