"""What users call: each checks its arguments, runs the stages and returns a result."""

from mrci.api.intervals import conformal
from mrci.api.regression import regress
from mrci.api.times import survival

__all__ = ["conformal", "regress", "survival"]
