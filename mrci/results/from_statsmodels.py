"""A statsmodels result's coefficients and counts, in the form that `compare` takes."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from mrci.answers.scales import Ratio, ratio_of_link
from mrci.errors import MrciError

_LINKS_OF_MODELS = {
    "Logit": ("binomial", "logit"),
    "ConditionalLogit": ("binomial", "logit"),
    "PHReg": ("", "cloglog"),  # Its ratios are of hazards too.
    "Poisson": ("poisson", "log"),
    "NegativeBinomial": ("poisson", "log"),
    "NegativeBinomialP": ("poisson", "log"),
    "GeneralizedPoisson": ("poisson", "log"),
}
_LOGGED = re.compile(r"(?:np\.|numpy\.)?log(1p|2|10)?\([^()]*\)")


def is_statsmodels(result: object) -> bool:
    is_theirs = type(result).__module__.startswith("statsmodels.")
    return is_theirs and np.ndim(getattr(result, "params", 0.0)) == 1


def tidy(result: Any, alpha: float, ratio: Ratio | None) -> pd.DataFrame:
    """With its own standard errors and limits. A mixed model's variances are left out.

    So is a dispersion among ratios, since it is not the logarithm of one.
    """
    names = getattr(result.params, "index", None)
    names = getattr(result, "exog_names", None) if names is None else names
    names = result.model.exog_names if names is None else names
    count = len(getattr(result, "fe_params", names)) - (n_dispersions(result) if ratio else 0)
    shown = ratio.of if ratio else np.asarray
    low, high = shown(np.asarray(result.conf_int(alpha))).T
    columns = {
        "term": ["Intercept" if name == "const" else str(name) for name in names],
        "estimate": shown(np.asarray(result.params)),
        "std_error": result.bse,
        "p_value": result.pvalues,
        "conf_low": low,
        "conf_high": high,
    }
    return pd.DataFrame({name: np.asarray(own)[:count] for name, own in columns.items()})


def n_dispersions(result: Any) -> int:
    """They follow the coefficients."""
    return int(getattr(result.model, "k_extra", 0))


def ratio(result: Any, name: object) -> Ratio:
    model = result.model
    family, kind = getattr(model, "family", None), type(model).__name__
    key = _LINKS_OF_MODELS.get(kind, ("", "identity"))
    if family is not None:
        of_counts = type(family).__name__ == "NegativeBinomial"
        key = (
            "poisson" if of_counts else type(family).__name__.lower(),
            type(family.link).__name__.lower(),
        )
    if found := ratio_of_link(*key):
        return found
    if key[1] == "identity" and (logged := _LOGGED.fullmatch(response(result))):
        name = "Ratio of quantiles" if kind == "QuantReg" else "Ratio of geometric means"
        return Ratio(name, float(logged[1]) if logged[1] in ("2", "10") else np.e)
    raise MrciError(
        f'exponentiate=True gives no ratio for "{name}", a {kind} without a logit or log link or a '
        "logged response. Leave it out."
    )


def response(result: Any) -> str:
    names = getattr(result, "endog_names", None) or getattr(result.model, "endog_names", "")
    return names if isinstance(names, str) else ", ".join(names)


def event(result: Any) -> str | None:
    """Of a response with two labels: the first, where R and mrci take the second."""
    names = getattr(result.model, "endog_names", None)
    is_pair = isinstance(names, list) and len(names) == 2
    return names[0] if is_pair and names and names[0].endswith("]") else None


def facts(result: Any) -> dict[str, str]:
    count = getattr(result, "nobs", None)
    return {
        "Response": response(result),
        "Model": f"statsmodels {type(result.model).__name__}",
        "Rows used": "" if count is None else f"{count:,.0f}",
    }
