"""Multiply robust regression and conformal prediction intervals for data missing at random."""

__version__ = "0.1.0"
