"""The form in which a model gets a sample's rows: an array, or a frame with the names it knows."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mrci.errors import MrciError, quoted
from mrci.models.estimators.parts import is_a, parts
from mrci.models.predictors import Predictors
from mrci.models.sample import Sample


@dataclass(frozen=True, eq=False)
class Features:
    """`names` are columns of the data, terms of the design or constants; None for an array."""

    predictors: Predictors
    names: tuple[str, ...] | None = None
    levels: Mapping[str, Any] = field(default_factory=dict)  # The dtype of each factor.

    @classmethod
    def named(cls, predictors: Predictors, names: list[str], sample: Sample) -> Features:
        frame = sample.table.frame(name for name in names if name in predictors.columns)
        levels = {k: v for k, v in frame.dtypes.items() if isinstance(v, pd.CategoricalDtype)}
        return cls(predictors, tuple(names), levels)

    def of(self, sample: Sample) -> Any:
        """Always a copy, since an estimator may write to its input."""
        x = sample.features(self.predictors)
        if self.names is None:
            return x.copy(order="K")
        columns = dict(zip(self.predictors.feature_names, x.T, strict=True))
        in_data = sample.table.frame(name for name in self.names if name in self.predictors.columns)
        for name, values in in_data.items():
            dtype = self.levels.get(name)
            columns[name] = values.array if dtype is None else _with_levels(values, dtype)
        named = {name: columns.get(name, np.ones(len(x))) for name in self.names}
        return pd.DataFrame(named, index=range(len(x)))  # A model may use no column at all.


def _with_levels(values: pd.Series, dtype: Any) -> Any:
    """A factor with the codes of the fit, however few of its levels these rows have."""
    if not isinstance(dtype, pd.CategoricalDtype):
        return values.to_numpy(dtype=object)
    known = {_spelling(level): code for code, level in enumerate(dtype.categories)}
    codes, labels = pd.factorize(values)
    if unknown := [label for label in labels if _spelling(label) not in known]:
        raise MrciError(
            f'"{values.name}" has {quoted(unknown)}, but the model was fitted with the levels '
            f"{quoted(dtype.categories)}. Recode those rows, or leave them out."
        )
    recoded = np.array([*(known[_spelling(label)] for label in labels), -1])[codes]
    return pd.Categorical.from_codes(recoded, dtype=dtype)


def _spelling(label: Any) -> str:
    is_whole = isinstance(label, float) and label.is_integer()
    return unicodedata.normalize("NFC", str(int(label) if is_whole else label))


def offers(estimator: Any, predictors: Predictors, sample: Sample) -> Iterator[Features]:
    """The forms to try on an unfitted estimator, which can say what it needs only by failing.

    An array; then a frame of the same columns; then one in which each factor is a single column.
    """
    if not any(map(_picks_by_name, parts(estimator))):
        yield Features(predictors)
    sources = [(term, *_source(term, predictors)) for term in predictors.feature_names]
    coded = [term if is_coding else source for term, source, is_coding in sources]
    yield Features.named(predictors, coded, sample)
    whole = list(dict.fromkeys(source for _, source, _ in sources))
    if whole != coded:
        yield Features.named(predictors, whole, sample)


def _picks_by_name(part: Any) -> bool:
    """Known beforehand, because a search survives the failure of some of its candidates."""
    if not is_a(part, "ColumnTransformer"):
        return False
    picked = [each if isinstance(each, list | tuple) else [each] for *_, each in part.transformers]
    return any(isinstance(column, str) for columns in picked for column in columns)


def _source(term: str, predictors: Predictors) -> tuple[str, bool]:
    """The column that a term only quotes or codes, else the term; and whether it is a coding."""
    for column in predictors.columns:
        name = re.escape(column)
        written = rf"(?:{name}|`{name}`|Q\(['\"]{name}['\"]\))"
        if re.fullmatch(written, term):
            return column, False
        factor = rf"(?:{written}|(?:C|factor|as\.factor|ordered|relevel)\({written}(?:,.*)?\))"
        if re.fullmatch(rf"{factor}(?:\[(?:(?!\]:).)*\]|\.[LQC]|\^\d+)", term):
            return column, True
    return term, False
