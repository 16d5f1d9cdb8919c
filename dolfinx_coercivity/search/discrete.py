"""The worst of a finite set of points, without evaluating all of them at every step."""

import numpy as np

from dolfinx_coercivity.search.local import Objective


class TrainingSet:
    """Points with the value that each had when it was last evaluated."""

    def __init__(self, points: np.ndarray):
        self.points = points
        self.values = np.full(len(points), np.inf)

    def add(self, points: np.ndarray) -> None:
        """Take in more points, to be evaluated at the next scan."""
        self.points = np.vstack([self.points, points])
        self.values = np.concatenate([self.values, np.full(len(points), np.inf)])

    def update(self, objective: Objective, share: float) -> np.ndarray:
        """Evaluate this share of the points, those with the highest old values; return which."""
        chosen = np.argsort(-self.values, kind="stable")[: max(1, int(share * len(self.values)))]
        self.values[chosen] = objective(self.points[chosen])
        return chosen

    def scan(self, objective: Objective, greed: float = 1.0, enough: float = -np.inf) -> np.ndarray:
        """Evaluate in the order of the old values, until no old value is above the best new one.

        Gaps shrink as a rule, so the rest cannot be the worst. But the lower bound is not monotone:
        while nothing above ``enough`` is found, the pass goes on to the last point.

        Args:
            objective: The function of the points as they are stored.
            greed: Below 1, settle for this fraction of the largest old value.
            enough: The value that counts as converged.

        Returns:
            The indices of the points that were evaluated.
        """
        order = np.argsort(-self.values, kind="stable")
        best, done, size = -np.inf, 0, max(64, int(np.isinf(self.values).sum()))
        while done < len(order) and (best <= enough or best < greed * self.values[order[done]]):
            batch = order[done : done + size]
            self.values[batch] = objective(self.points[batch])
            best, done = max(best, self.values[batch].max()), done + len(batch)
            size = max(64, done)
        return order[:done]
