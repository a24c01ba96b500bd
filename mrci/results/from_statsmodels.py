"""A statsmodels result's coefficients and counts, in the form that `compare` takes."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator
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
    "ConditionalPoisson": ("poisson", "log"),
    "NegativeBinomial": ("poisson", "log"),
    "NegativeBinomialP": ("poisson", "log"),
    "GeneralizedPoisson": ("poisson", "log"),
}
_LINEAR_MODELS = {"OLS", "WLS", "GLS", "GLSAR", "RLM", "MixedLM", "QuantReg"}
_LOGGED = re.compile(r"(?:np\.|numpy\.)?log(1p|2|10)?\([^()]*\)")


def is_statsmodels(result: object) -> bool:
    is_theirs = type(result).__module__.startswith("statsmodels.")
    return is_theirs and hasattr(result, "params") and hasattr(result, "model")


def _kind(result: Any) -> str:
    return type(result.model).__name__


def tidy(result: Any, name: object, alpha: float, ratio: Ratio | None) -> pd.DataFrame:
    """With its own standard errors and limits, if it has any.

    `coefficient` is the `term` without the outcome that a multinomial model adds to it.
    """
    params = np.asarray(result.params)
    if params.ndim != 1 and _kind(result) != "MNLogit":
        raise MrciError(
            f'"{name}" is a {_kind(result)}, with coefficients for several responses. compare '
            "takes one response to a column, so fit a model for each."
        )
    names = ["Intercept" if own == "const" else str(own) for own in _names(result)]
    outcomes = _outcomes(result) if params.ndim > 1 else [""]
    frame = pd.DataFrame(
        {
            "term": [own + outcome for outcome in outcomes for own in names],
            "coefficient": names * len(outcomes),
            "estimate": params.ravel("F"),
        }
    )
    inferred = ["std_error", "p_value", "conf_low", "conf_high"]
    frame[inferred] = np.nan
    if hasattr(result, "bse"):
        frame["std_error"] = np.asarray(result.bse).ravel("F")
        frame["p_value"] = np.asarray(result.pvalues).ravel("F")
        frame[["conf_low", "conf_high"]] = np.asarray(result.conf_int(alpha)).reshape(-1, 2)
        # A penalty that sets a coefficient to 0 does not make it known exactly.
        frame.loc[(frame["estimate"] == 0) & (frame["std_error"] == 0), inferred] = np.nan
    if ratio:
        figures = ["estimate", "conf_low", "conf_high"]
        frame[figures] = ratio.of(frame[figures].to_numpy())
    return frame.head(_n_shown(result, len(frame), ratio is not None))


def _names(result: Any) -> Any:
    names = result.params.index if isinstance(result.params, pd.Series | pd.DataFrame) else None
    names = getattr(result, "exog_names", None) if names is None else names
    names = result.model.exog_names if names is None else names
    return list(names)


def reference_levels(result: Any) -> dict[str, Hashable]:
    """Of each factor; known only for a formula that patsy read."""
    data = getattr(result.model, "data", None)
    # statsmodels 0.15 renamed it.
    design = getattr(data, "model_spec", None) or getattr(data, "design_info", None)
    return {
        factor.name(): level
        for parts in getattr(design, "term_codings", {}).values()
        for part in parts
        for factor, contrast in part.contrast_matrices.items()
        for level, codes in zip(
            design.factor_infos[factor].categories,  # type: ignore[union-attr]
            contrast.matrix,
            strict=True,
        )
        if not codes.any()
    }


def _outcomes(result: Any) -> list[str]:
    reference, *others = result.model._ynames_map.values()
    return [f" ({other} vs {reference})" for other in others]


def _n_shown(result: Any, n_params: int, as_ratios: bool) -> int:
    """Variances, thresholds and a dispersion follow the coefficients."""
    if _kind(result) == "OrderedModel":
        return n_params - (result.model.k_levels - 1)
    if hasattr(result, "fe_params"):
        return len(result.fe_params)
    return n_params - _n_dispersions(result) * as_ratios


def _n_dispersions(result: Any) -> int:
    return 0 if _kind(result) == "OrderedModel" else int(getattr(result.model, "k_extra", 0))


def ratio(result: Any, name: object) -> Ratio:
    model, kind = result.model, _kind(result)
    if kind == "MNLogit":
        return Ratio("Relative risk ratio")
    if kind == "OrderedModel" and getattr(model.distr, "name", "") == "logistic":
        return Ratio("Odds ratio")
    key = _LINKS_OF_MODELS.get(kind, ("", "identity" if kind in _LINEAR_MODELS else ""))
    if (family := getattr(model, "family", None)) is not None:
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
        f'exponentiate=True gives no ratio for "{name}", a {kind}. compare has them for a GLM or '
        "GEE with a logit, log or cloglog link; binary, ordered and multinomial logits; Poisson, "
        "negative binomial and Cox models; and a linear model of a logged response. Leave it out."
    )


def response(result: Any) -> str:
    names = getattr(result, "endog_names", None) or getattr(result.model, "endog_names", "")
    return names if isinstance(names, str) else ", ".join(names)


def notes(result: Any, as_ratios: bool) -> Iterator[str]:
    """What a reader of the table could otherwise get wrong."""
    if as_ratios and _n_dispersions(result):
        yield "the dispersion is not a ratio, and is left out."
    if _kind(result) == "OrderedModel":
        # All but the first are logarithms of the steps between them, though named as cut points.
        yield "the coefficients are for being in a higher category. The thresholds are left out."
    if not hasattr(result, "bse"):
        yield "statsmodels gives no standard errors for this fit, as for most penalised ones."
    elif type(result).__name__.startswith("L1") or getattr(result, "regularized", False):
        yield "the standard errors do not allow for the penalty, or for its choice of terms."
    # Of a response with two labels, statsmodels takes the first, where R and mrci take the second.
    names = getattr(result.model, "endog_names", None)
    if isinstance(names, list) and len(names) == 2 and names[0].endswith("]"):
        yield f"statsmodels models the chance of {names[0]}."


def facts(result: Any) -> dict[str, str]:
    count = getattr(result, "nobs", None)
    if count is None and not hasattr(result, "bse"):
        count = len(result.model.endog)
    return {
        "Response": response(result),
        "Model": f"statsmodels {_kind(result)}",
        "Rows used": "" if count is None else f"{count:,.0f}",
    }
