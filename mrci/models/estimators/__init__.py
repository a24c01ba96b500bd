"""The one adapter to other people's models: their features, weights, seed and offset."""

from mrci.models.estimators.calling import Places, Trained, fit, is_classifier, require_methods
from mrci.models.estimators.prefit import adopt

__all__ = ["Places", "Trained", "adopt", "fit", "is_classifier", "require_methods"]
