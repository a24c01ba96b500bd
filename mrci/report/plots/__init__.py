"""Plots of plain data. Each takes `ax=` and returns its axes; matplotlib is imported on use."""

from mrci.report.plots.estimates import coefficients, profiles, sensitivity
from mrci.report.plots.gaps import correlations, patterns
from mrci.report.plots.level_shares import shares
from mrci.report.plots.prediction import intervals
from mrci.report.plots.score_distributions import scores
from mrci.report.plots.study import study_boxes
from mrci.report.plots.weighting import balance, overlap, retention, weights

__all__ = [
    "balance",
    "coefficients",
    "correlations",
    "intervals",
    "overlap",
    "patterns",
    "profiles",
    "retention",
    "scores",
    "sensitivity",
    "shares",
    "study_boxes",
    "weights",
]
