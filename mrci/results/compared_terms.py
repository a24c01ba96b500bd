"""Which coefficients of different results share a row, and which rows `terms=` picks."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator, Mapping, Sequence

import pandas as pd

from mrci.errors import quoted
from mrci.formula.data.labels import label_text
from mrci.formula.syntax.hypotheses import coefficients_named

Frames = Mapping[int, pd.DataFrame]


def with_rows(frames: Frames) -> dict[int, pd.DataFrame]:
    """Adds `row`, a term as it was first spelt; and `coefficient`, the name that picks it."""
    frames = {k: own if "coefficient" in own else _named(own) for k, own in frames.items()}
    keys = {k: _keys(own) for k, own in frames.items()}
    if any(len(set(own)) < len(own) for own in keys.values()):
        keys = {k: list(own["term"]) for k, own in frames.items()}
    first: dict[str, str] = {}
    return {
        k: own.assign(row=list(map(first.setdefault, keys[k], own["term"])))
        for k, own in frames.items()
    }


def _named(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.assign(coefficient=frame["term"])


def _keys(frame: pd.DataFrame) -> list[str]:
    pairs = zip(frame["coefficient"], frame["term"], strict=True)
    return [_same_spelling(name) + term.removeprefix(name) for name, term in pairs]


def only_terms(terms: str | Sequence[str], frames: Frames) -> dict[int, pd.DataFrame]:
    names = list(dict.fromkeys(name for own in frames.values() for name in own["coefficient"]))
    wanted = set(map(_same_spelling, coefficients_named(terms, names)))
    return {
        k: own[own["coefficient"].map(_same_spelling).isin(wanted)] for k, own in frames.items()
    }


def reference_warnings(references: Mapping[str, Mapping[str, Hashable]]) -> Iterator[str]:
    """`g[T.c]` does not say what c is compared with, so a shared row can hide a difference."""
    users: dict[str, dict[str, list[str]]] = {}
    for name, own in references.items():
        for factor, level in own.items():
            by_level = users.setdefault(_same_spelling(factor), {})
            by_level.setdefault(label_text(level), []).append(name)
    for factor, by_level in users.items():
        if len(by_level) > 1:
            each = "; ".join(f'"{level}" in {quoted(names)}' for level, names in by_level.items())
            yield (
                f'The results differ in the reference level of "{factor}": {each}. So its '
                "coefficients, those of terms that it interacts with, and the intercept mean "
                "different things in each. Make it a pandas category whose first level occurs "
                "in every fit."
            )


def _same_spelling(term: str) -> str:
    """So that patsy's `np.log(x):C(g)[T.b]` shares a row with `factor(g)[T.b]:log(x)`."""
    term = re.sub(r"""Q\(["'](.*?)["']\)|`(.*?)`""", r"\1\2", term)
    term = re.sub(r"\b(?:C|factor)\(([^()]*)\)", r"\1", re.sub(r"\b(np|numpy)\.", "", term))
    term = re.sub(r"(\[(?:[TS]\.)?-?\d+)\.0\]", r"\1]", term)  # Gaps make whole numbers floats.
    return ":".join(sorted(re.sub(r"\s+(?![^\[]*\])", "", term).replace("**", "^").split(":")))
