"""A design past the limits is refused before its memory is asked for."""

import subprocess
import sys

import numpy as np
import pytest

from tests.formula.helpers import learn

# The caps turn a refusal that comes too late into a MemoryError or a kill, not a slow pass.
SCRIPT = """
import resource, sys
import numpy as np, patsy, scipy.interpolate
import mrci

rng = np.random.default_rng(0)
data = {name: rng.random(1_000_000) for name in "abcdefy"} | {"g": np.arange(1_000_000) % 400}
short = {name: values[:600] for name, values in data.items()}
with open("/proc/self/statm") as sizes:
    cap = int(sizes.read().split()[0]) * resource.getpagesize() + 500_000_000
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
for line in sys.stdin:
    size, formula = line.split(maxsplit=1)
    too_many = {size: 10**11} if size in ("draws", "n_boot") else {}
    try:
        mrci.regress(formula, data if size == "long" else short, **too_many)
        print("fitted")
    except mrci.MrciError as error:
        print(" ".join(str(error).split()))
"""
TOO_LARGE = [
    "short y ~ cr(a, df=6000)",
    "short y ~ cc(a, 10^9)",
    "short y ~ cr(a, knots=seq(0, 1, length.out=9000))",
    "short y ~ patsy.bs(a, df=10^6)",
    "short y ~ bs(a, 2000) + bs(b, 2000) + bs(c, 2000) + bs(d, 2000)",
    "long y ~ " + " + ".join(f"ns({name}, 100)" for name in "abcdef"),
    "long y ~ poly(a, 200) + bs(b, 200) + cr(c, df=200)",
    "long y ~ ns(a, 100):ns(b, 10)",
    "long y ~ ns(a, 200) + factor(g)",
    "long y ~ np.vander(a, 600)",
]


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
def test_refusals_come_within_a_cap_on_memory():
    lines = "\n".join([*TOO_LARGE, "long ns(y, 400) ~ a", "draws y ~ a", "n_boot y ~ a"])
    run = subprocess.run(
        [sys.executable, "-c", SCRIPT], input=lines, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    *messages, of_response, of_draws, of_replicates = run.stdout.splitlines()
    for formula, message in zip(TOO_LARGE, messages, strict=True):
        assert "the limit is 5,000 columns and 500,000,000 cells" in message, formula
    assert "must be a single column" in of_response
    assert "over the limit of 100,000" in of_draws
    assert "over the limit of 1,000,000" in of_replicates


def test_a_long_table_learns_its_basis_from_every_row():
    x = np.random.default_rng(0).normal(size=20_000)
    design, matrix = learn("~ poly(x, 2) + z", {"x": x, "z": np.abs(x)})
    assert design.names == ("Intercept", "poly(x, 2)[0]", "poly(x, 2)[1]", "z")
    np.testing.assert_allclose(
        matrix.values[:, 1:3].T @ matrix.values[:, 1:3], np.eye(2), atol=1e-12
    )
