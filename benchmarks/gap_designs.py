"""Designs with three incomplete columns, in which later gaps depend on earlier columns.

The auxiliary s drives every gap, and the wrong models leave it out.
"""

from __future__ import annotations

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import special

import mrci
from benchmarks.designs import Design

FORMULA = "y ~ u + v + z"


def whole(kind: str, n: int, seed: int) -> pd.DataFrame:
    """Each column given those before it follows the right outcome model."""
    rng = np.random.default_rng(seed)
    s, z, *noise = rng.normal(size=(5, n))
    if kind == "logistic":
        y = rng.binomial(1, special.expit(-0.3 + 0.4 * z + s)) * 1.0
    else:
        y = 0.4 * z + s + noise[0]
    u = 0.4 * y + 0.2 * z - 0.5 * s + noise[1]
    v = -0.3 * y + 0.3 * u + 0.5 * s + noise[2]
    if kind == "factor":  # Least squares only approximates its levels' chances.
        v = np.array(list("abc"))[np.digitize(v, [-0.5, 0.5])]
    return pd.DataFrame({"y": y, "u": u, "v": v, "z": z, "s": s})


def with_gaps(kind: str, n: int, seed: int) -> pd.DataFrame:
    data, chance = whole(kind, n, seed), np.random.default_rng([seed, 1]).random((3, n))
    y, u, s, z = data.y, data.u, data.s, data.z
    logits = {
        "y": 1.6 - 0.8 * s + 0.3 * z,
        "u": 2.0 - 0.4 * y - 0.5 * s,
        "v": 1.8 - 0.3 * y + 0.4 * u - 0.4 * s,
    }
    for draw, (name, logit) in zip(chance, logits.items(), strict=True):
        data[name] = data[name].where(draw < special.expit(logit))
    return data


_KINDS = {
    "linear": {},
    "logistic": {"family": "binomial"},
    "quantile": {"quantile": 0.5},
    "factor": {},
}
KINDS = list(_KINDS)


@cache
def three_columns(kind: str) -> Design:
    """The truth is the fit to a million rows without gaps."""
    own = {} if kind == "quantile" else _KINDS[kind]  # A normal's median is its mean.
    truth = mrci.regress(FORMULA, whole(kind, 10**6, 10**6), se=None, progress=False, **own).params
    return Design(
        partial(with_gaps, kind),
        FORMULA,
        list(truth),
        propensity=("~ u + z + s", "~ u + z"),
        outcome=("~ u + v + z + s", "~ u + v + z"),
        arguments={**_KINDS[kind], "order": ["y", "u", "v"]},
    )
