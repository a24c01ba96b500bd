"""The levels of an ordered or a nominal response, and the reasons why a column has none."""

from __future__ import annotations

import numpy as np

from mrci.arrays import FloatArray
from mrci.counting import tally
from mrci.equations.levels import LevelsEquation, ResponseLevels
from mrci.errors import MrciError, counted, quoted
from mrci.formula import Response
from mrci.formula.data.labels import label_text, plain_label
from mrci.notices import Notices


def read_levels(
    response: Response, y: FloatArray, equation: LevelsEquation, notices: Notices
) -> ResponseLevels:
    """`y` is the response in every row."""
    name, family, observed = response.name, equation.model, y[~np.isnan(y)]
    support = tally(observed)[0]
    labels = tuple(
        response.levels[int(value)] if response.levels else plain_label(value)
        for value in support.tolist()
    )
    found = ResponseLevels(labels, support)
    if len(labels) == 1:
        raise MrciError(
            f'The response "{name}" is {quoted(found.texts)} wherever it is observed, so there is '
            "nothing to model. Check the filter that made this data."
        )
    _require_few(response, support, len(observed), equation)
    if family.is_ordered and len(labels) > 2 and not response.has_order:
        raise MrciError(
            f'The response "{name}" holds labels with no order ({quoted(found.texts, most=12)}), '
            f'and family="ordinal" needs one. List them in it, as in ordered({name}, '
            'levels=c("lowest", ..., "highest")), or make the column an ordered pandas '
            'Categorical. If they have none, use family="multinomial".'
        )
    if empty := [label_text(each) for each in response.declared_levels if each not in labels]:
        raise MrciError(
            f'The response "{name}" has no observed row with {quoted(empty)}, so nothing shows '
            f"how likely that is. If it is not a misspelling, put factor({name}) on the left, "
            "which keeps only the levels that occur."
        )
    if response.has_contrast:
        raise MrciError(
            f'The response "{name}" has a contrast, which is for covariates. To choose the '
            f'reference level, write relevel({response.columns[0]}, "{found.texts[-1]}").'
        )
    if family.is_ordered:
        notices.note(
            f"The order is {' < '.join(found.texts)}. A positive coefficient means higher levels."
        )
    return found


def _require_few(
    response: Response, support: FloatArray, n_observed: int, equation: LevelsEquation
) -> None:
    name, most, family = response.name, equation.most_levels, equation.model.name
    is_whole = bool((support == support.round()).all())
    if not is_whole and len(support) > min(most, n_observed / 2):
        raise MrciError(
            f'The response "{name}" is continuous, with {counted(len(support), "distinct value")}, '
            f'and family="{family}" is for a few levels. Leave out family= for its mean, pass '
            f"quantile=0.5 for its median, or group it, as in cut({name}, 4, ordered_result=TRUE)."
        )
    if len(support) > most:
        way_out = "Merge the rare ones."
        if response.levels is None:
            way_out = (
                f"Group them, as in cut({name}, 4, ordered_result=TRUE); or leave out family= for "
                'a measurement, and use family="negative_binomial" for a count.'
            )
        raise MrciError(
            f'The response "{name}" has {counted(len(support), "level")}, and family="{family}" '
            f"takes at most {most}. {way_out}"
        )


def require_counts(name: str, observed: FloatArray) -> None:
    if len(fractions := observed[np.abs(observed - observed.round()) > 1e-8]):
        raise MrciError(
            f'The response "{name}" is not a whole number in {counted(len(fractions), "row")} '
            f'(such as {fractions[0]:g}), and family="negative_binomial" is for counts. For a '
            "rate, model the count with offset(log(exposure)). For an amount, use "
            'family="poisson", whose standard errors allow for any variance.'
        )
