import os

# Before NumPy loads: the tests run in parallel, and small fits are slower on several threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from hypothesis import HealthCheck, settings

from mrci.planning import small_selections

settings.register_profile(
    "quick",
    max_examples=30,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def actg():
    if not os.environ.get("MRCI_ACTG175"):
        pytest.skip("set MRCI_ACTG175 to the path of ACTG175.txt to run the tests on the trial")
    from mrci.datasets import load_actg175

    return load_actg175()


@pytest.fixture(scope="session")
def _aux():
    import mrci

    return mrci.simulate(800, "AUX", random_state=1)


@pytest.fixture
def aux(_aux):
    """Design AUX. Every test that takes it also checks that the caller's frame is not changed."""
    frame = _aux.copy()
    yield frame
    assert frame.equals(_aux)


@pytest.fixture
def as_if_large(monkeypatch):
    """No selection counts as small. That depends on its rows, whatever their weights."""
    monkeypatch.setattr(small_selections, "_ease", lambda *arguments: 0.0)


def pytest_configure(config):
    # Many tests fit the defaults to AUX, whose bias this names. test_one_warning.py tests it.
    config.addinivalue_line("filterwarnings", "ignore:The default working models leave out")
