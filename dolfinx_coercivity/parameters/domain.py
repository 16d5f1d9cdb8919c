"""The box of admissible parameters."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_coercivity.errors import CoercivityError

MAX_PARAMETERS = 256


def _real_array(value: Any, what: str) -> np.ndarray:
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"the entries are of type {array.dtype}")
    except (TypeError, ValueError) as error:
        raise CoercivityError(f"{what} must be an array of real numbers ({error}).") from error
    return array.astype(float, copy=False)


class Box:
    """The parameters with ``lower <= mu <= upper``. Immutable.

    Args:
        lower: p numbers.
        upper: p numbers; one may equal its lower end.
        log: For all axes or for each, whether samples are spread evenly in the logarithm.
        names: A label for each axis.
    """

    def __init__(
        self,
        lower: ArrayLike,
        upper: ArrayLike,
        log: bool | Sequence[bool] = False,
        names: Sequence[str] | None = None,
    ):
        self.lower = np.array(_real_array(lower, "The lower ends"), ndmin=1)
        self.upper = np.array(_real_array(upper, "The upper ends"), ndmin=1)
        self.dim = len(self.lower)
        self.log = np.array([log] * self.dim if np.ndim(log) == 0 else log, bool)
        self.names = tuple(map(str, names or (f"mu[{i}]" for i in range(self.dim))))
        shapes = {self.lower.shape, self.upper.shape, self.log.shape, (len(self.names),)}
        if len(shapes) > 1 or not 1 <= self.dim <= MAX_PARAMETERS:
            raise CoercivityError(
                f"A domain needs 1 to {MAX_PARAMETERS} axes, and one entry for each in lower, "
                f"upper, log and names; their shapes are {sorted(shapes)}."
            )
        for name, lo, hi, logged in zip(self.names, self.lower, self.upper, self.log, strict=True):
            if not math.isfinite(float(hi) - float(lo)):
                raise CoercivityError(f"The range ({lo}, {hi}) of {name} must be finite.")
            if lo > hi:
                raise CoercivityError(
                    f"The range ({lo}, {hi}) of {name} is reversed. Swap its ends."
                )
            if logged and lo <= 0:
                raise CoercivityError(f"The log axis {name} must be positive; it starts at {lo}.")
        self.free = self.lower < self.upper
        for array in (self.lower, self.upper, self.log, self.free):
            array.flags.writeable = False

    @property
    def center(self) -> np.ndarray:
        """The middle; geometric on log axes."""
        return self.from_unit(np.full((1, self.free.sum()), 0.5))[0]

    def _warp(self, points: np.ndarray) -> np.ndarray:
        warped = np.array(points, float)
        warped[..., self.log] = np.log(np.maximum(warped[..., self.log], 1e-300))
        return warped

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        """Map (m, number of free axes) points of the unit cube to (m, p) parameters."""
        t = np.zeros((len(unit), self.dim))
        t[:, self.free] = unit
        if not self.log.any():  # the searches' usual case; the ends come out exactly
            return ((1 - t) * self.lower + t * self.upper).clip(self.lower, self.upper)
        points = (1 - t) * self._warp(self.lower) + t * self._warp(self.upper)
        points[:, self.log] = np.exp(points[:, self.log])
        points = np.clip(points, self.lower, self.upper)
        return np.where(t <= 0, self.lower, np.where(t >= 1, self.upper, points))

    def to_unit(self, points: np.ndarray) -> np.ndarray:
        """The inverse of :meth:`from_unit`."""
        start, stop = self._warp(self.lower), self._warp(self.upper)
        return (self._warp(points) - start)[:, self.free] / (stop - start)[self.free]

    def as_points(self, mu: ArrayLike) -> tuple[np.ndarray, bool]:
        """The user's ``mu`` as an (m, p) array, and whether it was a single point."""
        array = _real_array(mu, "mu")
        if array.ndim == 2 and array.shape[1] == self.dim:
            points, single = array, False
        elif self.dim == 1 and array.ndim < 2:
            points, single = array.reshape(-1, 1), array.size == 1 and not _is_vector(mu)
        elif array.shape == (self.dim,):
            points, single = array[None], True
        else:
            raise CoercivityError(
                f"mu has shape {array.shape}, but there are {self.dim} parameters. Pass one point "
                f"of length {self.dim}, or an array of shape (m, {self.dim})."
            )
        finite = (
            all(map(math.isfinite, points[0].tolist())) if single else np.isfinite(points).all()
        )
        if not finite:
            raise CoercivityError("mu holds NaN or infinity. Pass finite parameters.")
        return points, single

    def to_json(self) -> dict[str, Any]:
        """The box as plain data."""
        ends = {key: getattr(self, key).tolist() for key in ("lower", "upper", "log")}
        return {**ends, "names": list(self.names)}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Self:
        """The inverse of :meth:`to_json`."""
        return cls(data["lower"], data["upper"], data["log"], data["names"])

    def __repr__(self) -> str:
        return f"Box({', '.join(f'{key}={value}' for key, value in self.to_json().items())})"


def _is_vector(mu: ArrayLike) -> bool:
    """With p = 1 an array of shape (1,) is a batch like any (m,) array, but ``[x]`` is a point."""
    return isinstance(mu, np.ndarray) and mu.ndim == 1


def as_box(domain: Any) -> Box:
    """A ``Box``, from itself or from a list of ``(lo, hi)``."""
    if isinstance(domain, Box):
        return domain
    ends = np.atleast_2d(_real_array(domain, "The domain"))
    if ends.ndim != 2 or ends.shape[1] != 2:
        raise CoercivityError(f"The domain must be a list of (lo, hi) or a Box, not {domain!r}.")
    return Box(ends[:, 0], ends[:, 1])
