"""What the equations share whose response is a level or a count, and so is far from normal."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from mrci.core.blocks import Products
from mrci.core.predictions import Prediction
from mrci.core.tracing import Traced
from mrci.equations.base import Equation, Indices

Average = Callable[[Traced], Traced]  # Over some rows, under the sampling weights.

# Gauss and Hermite's three points for a standard normal z, and their masses.
THREE_NODES = ((-np.sqrt(3), 1 / 6), (0.0, 2 / 3), (np.sqrt(3), 1 / 6))


class LikelihoodEquation(Equation):
    """The score of a full likelihood. Its expectation needs a law of the response's own kind."""

    @abstractmethod
    def traced_factors(self, y: Prediction, etas: Sequence[Traced]) -> list[Traced]:
        """E r_j."""

    def expected(self, y: Prediction, indices: Indices) -> list[Products]:
        return [indices.scores(self.traced_factors(y, indices.etas))]

    @abstractmethod
    def law_from(self, y: Prediction, variance: Traced, average: Average) -> Prediction:
        """The law, from a regression on a later model's fit and the mean `variance` around it."""

    @abstractmethod
    def summaries(self, y: Prediction) -> list[Traced]:
        """The expectations (n,) through which the response is correlated with the design."""

    @abstractmethod
    def given_nodes(
        self, y: Prediction, covariances: Sequence[Sequence[Traced]], average: Average
    ) -> list[list[Prediction]]:
        """For each of some standard normals z, the law of y at each of the `THREE_NODES`.

        `covariances` has for each z its mean covariance with each of the `summaries`.
        """
