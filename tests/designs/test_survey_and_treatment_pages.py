"""The pages' examples run on real data, without a warning."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest


@pytest.mark.parametrize("name", ["surveys", "treatment"])
def test_the_examples_run(name):
    page = (Path(__file__).parents[2] / "docs" / f"{name}.md").read_text(encoding="utf-8")
    namespace = {}
    exec("\n".join(re.findall(r"^```python\n(.*?)^```", page, re.S | re.M)), namespace)
    plt.close("all")
    assert np.isfinite([*namespace["fit"].bse, *np.ravel(namespace["intervals"].q_mr)]).all()
