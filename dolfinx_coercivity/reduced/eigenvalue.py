"""Bounds of the smallest eigenvalue from reduced data: the subspace method, and classic SCM.

The formulas are derived in docs/mathematics.md. Snapshot i stands for the verified inequality
``A(mu_i) >= rest_i X - X W_i (rest_i - L_i) W_i* X``, where W_i holds X-orthonormal vectors.
"""

from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from dolfinx_coercivity.reduced.dense import below_lowest, eigenvector, tridiagonalize
from dolfinx_coercivity.reduced.jit import EPS, kernel, run_batch
from dolfinx_coercivity.reduced.lp import begin, minimize, row_scales
from dolfinx_coercivity.reduced.model import Model, damaged

_CONSTRAINTS = {
    "low": ("real", "Q"),
    "high": ("real", "Q"),
    "snapshot_thetas": ("real", "snapshots", "Q"),
    "snapshot_floors": ("real", "snapshots"),
    "rounding": ("real", "Q"),
}


class EigenvalueModel(Model):
    """A model whose upper bound is a Rayleigh quotient, which the whole-domain proof needs.

    Attributes:
        rounding: Round-off moves a quotient of ``A(theta)`` by at most ``|theta|.rounding``.
    """

    def __init__(self, **arrays: np.ndarray):
        super().__init__(**arrays)
        low, high, normals, floors, self.rounding = (self._arrays[key] for key in _CONSTRAINTS)
        self._programme = (normals, floors, low, high, row_scales(normals, low, high))
        if not self.dimension:
            raise damaged("it holds no vector")

    @abstractmethod
    def quotients(self, thetas: np.ndarray) -> np.ndarray:
        """``(u* A_q u)_q`` for the unit vector u that gives the upper bound; shape (m, Q)."""


class SCMModel(EigenvalueModel):
    """The successive constraint method of Huynh, Rozza, Sen and Patera (2007)."""

    name = "scm"
    layout: ClassVar[Mapping[str, tuple[str, ...]]] = {
        **_CONSTRAINTS,
        "snapshot_quotients": ("real", "snapshots", "Q"),
    }

    @property
    def dimension(self) -> int:
        return self.axes["snapshots"]

    def bounds(self, thetas: np.ndarray) -> np.ndarray:
        data = self._arrays["snapshot_quotients"], self.rounding, *self._programme
        return run_batch(_scm_bounds, thetas, 2, *data, grain=128)

    def quotients(self, thetas: np.ndarray) -> np.ndarray:
        stored = self._arrays["snapshot_quotients"]
        return stored[np.argmin(thetas @ stored.T, axis=1)]


class SubspaceModel(EigenvalueModel):
    """Projected upper bounds, and the lower bounds of Sirkovic and Kressner (2016).

    V is the X-orthonormal basis. For each of its vectors v, ``residual_factor`` holds Q + 1 rows of
    length ``residual_lengths``: v and the ``X^-1 A_q v``, in one X-orthonormal basis.
    ``snapshot_overlaps`` stacks the ``W_i* X V``, and ``snapshot_values`` the L_i.
    """

    name = "subspace"
    layout: ClassVar[Mapping[str, tuple[str, ...]]] = {
        **_CONSTRAINTS,
        "relative_rounding": ("real",),
        "projected": ("scalar", "Q", "d", "d"),
        "residual_factor": ("scalar", "packed"),
        "residual_lengths": ("index", "d"),
        "snapshot_sizes": ("index", "snapshots"),
        "snapshot_rests": ("real", "snapshots"),
        "snapshot_values": ("real", "vectors"),
        "snapshot_overlaps": ("scalar", "vectors", "d"),
        "max_block": ("index",),
        "enough": ("real",),
    }

    def __init__(self, **arrays: np.ndarray):
        super().__init__(**arrays)
        a, axes = self._arrays, self.axes
        lengths, sizes = a["residual_lengths"], a["snapshot_sizes"]
        if (
            not 0 <= lengths.min() <= lengths.max() <= axes["packed"]
            or (axes["Q"] + 1) * lengths.sum() != axes["packed"]
            or not 0 <= sizes.min(initial=0) <= sizes.max(initial=0) <= min(axes["vectors"], 256)
            or sizes.sum() != axes["vectors"]
            or not 1 <= a["max_block"] <= 256
        ):
            raise damaged("its index arrays do not fit its data")
        self._projection = (a["projected"], self.rounding, float(a["relative_rounding"]))
        self._data = (
            *self._projection,
            a["residual_factor"],
            lengths,
            sizes,
            a["snapshot_rests"],
            a["snapshot_values"],
            a["snapshot_overlaps"],
            min(int(a["max_block"]), axes["d"]),
            float(a["enough"]),
            *self._programme,
        )

    @property
    def dimension(self) -> int:
        return self.axes["d"]

    def bounds(self, thetas: np.ndarray) -> np.ndarray:
        return run_batch(_subspace_bounds, thetas, 2, True, *self._data)

    def upper(self, thetas: np.ndarray) -> np.ndarray:
        return run_batch(_subspace_bounds, thetas, 2, False, *self._data)[:, 1]

    def quotients(self, thetas: np.ndarray) -> np.ndarray:
        return run_batch(_quotients, thetas, self.axes["Q"], self._arrays["projected"])


@kernel
def _scm_bounds(
    thetas: np.ndarray,
    out: np.ndarray,
    quotients: np.ndarray,
    rounding: np.ndarray,
    normals: np.ndarray,
    floors: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    scales: np.ndarray,
) -> None:
    for row in range(len(thetas)):
        theta = thetas[row]
        active, work = begin(theta, len(floors))
        out[row, 0] = minimize(theta, normals, floors, low, high, scales, active, work)
        out[row, 1] = np.inf
        for i in range(len(quotients)):
            value = 0.0
            for q in range(len(theta)):
                value += theta[q] * quotients[i, q] + abs(theta[q]) * rounding[q]
            out[row, 1] = min(out[row, 1], value)


@kernel
def _subspace_bounds(
    thetas: np.ndarray,
    out: np.ndarray,
    with_lower: bool,
    projected: np.ndarray,
    rounding: np.ndarray,
    relative_rounding: float,
    factor: np.ndarray,
    lengths: np.ndarray,
    sizes: np.ndarray,
    rests: np.ndarray,
    values: np.ndarray,
    overlaps: np.ndarray,
    max_block: int,
    enough: float,
    normals: np.ndarray,
    floors: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    scales: np.ndarray,
) -> None:
    """The best of classic SCM and the bounds from the lowest r = 1, 2, ... Ritz vectors U."""
    d, scalar, longest = projected.shape[1], projected.dtype, 0
    for j in range(d):
        longest = max(longest, lengths[j])
    matrix, reflectors = np.empty((d, d), scalar), np.empty((d, d), scalar)
    plain, vectors = np.empty((max_block, d)), np.empty((max_block, d), scalar)
    residuals, coupling = np.empty((max_block, longest), scalar), np.empty(d, scalar)
    ritz, triangle = np.zeros((2, max_block, max_block), scalar)
    shadows, levels = np.empty((max_block, len(values)), scalar), np.empty(len(floors))
    for row in range(len(thetas)):
        theta = thetas[row]
        allowance = 0.0
        for q in range(len(theta)):
            allowance += abs(theta[q]) * rounding[q]
        _assemble(theta, projected, matrix, reflectors)
        bands, phases, _ = tridiagonalize(reflectors)
        active, work = begin(theta, len(floors))
        lower = -np.inf
        if with_lower:
            lower = minimize(theta, normals, floors, low, high, scales, active, work)
        out[row, 1] = np.inf
        for r in range(max_block):
            eigenvector(reflectors, bands, phases, r, plain, vectors)
            if not _is_orthonormal(vectors, r):
                break
            _apply(matrix, vectors[r], coupling)
            for k in range(r + 1):
                ritz[k, r] = _dot(vectors[k], coupling)
                ritz[r, k] = np.conj(ritz[k, r])
            smallest = ritz[0, 0].real
            out[row, 1] = smallest + allowance
            if not with_lower or smallest - lower <= (enough if r else 0.0) * abs(smallest):
                break
            _residual(theta, ritz[r, r].real, vectors[r], factor, lengths, residuals[r])
            _triangulate(residuals, r, triangle)
            _apply(overlaps, vectors[r], shadows[r])
            _lift(shadows, r + 1, sizes, rests, values, floors, levels)
            eta = minimize(theta, normals, levels, low, high, scales, active, work)
            bound = _bordered(ritz, triangle, r + 1, eta)
            bound -= allowance + relative_rounding * (abs(ritz[r, r].real) + abs(bound))
            if bound > lower:
                lower = bound
            if smallest - lower <= enough * abs(smallest):
                break
        out[row, 0] = lower


@kernel
def _quotients(thetas: np.ndarray, out: np.ndarray, projected: np.ndarray) -> None:
    d, scalar = projected.shape[1], projected.dtype
    matrix, reflectors = np.empty((d, d), scalar), np.empty((d, d), scalar)
    plain, vectors, image = np.empty((1, d)), np.empty((1, d), scalar), np.empty(d, scalar)
    for row in range(len(thetas)):
        _assemble(thetas[row], projected, matrix, reflectors)
        bands, phases, _ = tridiagonalize(reflectors)
        eigenvector(reflectors, bands, phases, np.int64(0), plain, vectors)
        for q in range(len(projected)):
            _apply(projected[q], vectors[0], image)
            out[row, q] = _dot(vectors[0], image).real


@kernel
def _assemble(theta: np.ndarray, terms: np.ndarray, matrix: np.ndarray, copy: np.ndarray) -> None:
    """Put ``sum_q theta_q terms[q]`` into both ``matrix`` and ``copy``."""
    target, second, flat = matrix.reshape(-1), copy.reshape(-1), terms.reshape(len(terms), -1)
    for k in range(len(target)):
        target[k] = theta[0] * flat[0, k]
    for q in range(1, len(theta)):
        weight = theta[q]
        for k in range(len(target)):
            target[k] += weight * flat[q, k]
    for k in range(len(target)):
        second[k] = target[k]


@kernel
def _dot(left: np.ndarray, right: np.ndarray) -> complex:
    total = left.dtype.type(0)
    for k in range(len(left)):
        total += np.conj(left[k]) * right[k]
    return total


@kernel
def _apply(matrix: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(matrix)):
        total = matrix.dtype.type(0)
        for k in range(len(vector)):
            total += matrix[i, k] * vector[k]
        out[i] = total


@kernel
def _is_orthonormal(vectors: np.ndarray, last: int) -> bool:
    """The bounds need no more of the eigensolver than this, so it is checked."""
    for k in range(last + 1):
        error = abs(_dot(vectors[k], vectors[last]) - (1.0 if k == last else 0.0))
        if not error <= (32 + 2 * vectors.shape[1]) * EPS:
            return False
    return True


@kernel
def _residual(
    theta: np.ndarray,
    value: float,
    vector: np.ndarray,
    factor: np.ndarray,
    lengths: np.ndarray,
    out: np.ndarray,
) -> None:
    """The coordinates of ``(X^-1 A(theta) - value) V vector``."""
    for k in range(len(out)):
        out[k] = 0.0
    start = 0
    for j in range(len(vector)):
        length = lengths[j]
        for q in range(len(theta) + 1):
            weight = vector[j] * (theta[q - 1] if q else -value)
            part = factor[start : start + length]
            for k in range(length):
                out[k] += weight * part[k]
            start += length


@kernel
def _triangulate(residuals: np.ndarray, last: int, triangle: np.ndarray) -> None:
    """One more column of the triangular factor of the residuals, by modified Gram-Schmidt."""
    new = residuals[last]
    for j in range(last):
        overlap = _dot(residuals[j], new)
        triangle[j, last] = overlap
        for k in range(len(new)):
            new[k] -= overlap * residuals[j, k]
    length = np.sqrt(_dot(new, new).real)
    triangle[last, last] = length
    weight = 1 / length if length > 0 else 0.0
    for k in range(len(new)):
        new[k] *= weight


@kernel
def _lift(
    shadows: np.ndarray,
    count: int,
    sizes: np.ndarray,
    rests: np.ndarray,
    values: np.ndarray,
    floors: np.ndarray,
    levels: np.ndarray,
) -> None:
    """Lower bounds of each ``A(mu_i)`` on the complement of U: ``min eig(L + D^1/2 B B* D^1/2)``.

    D = rest - L, and ``shadows[:count]`` holds the columns of B = W_i* X U for all i.
    """
    start = 0
    for i in range(len(sizes)):
        size, level = sizes[i], -np.inf
        if size == 1:
            covered = 0.0
            for r in range(count):
                covered += (shadows[r, start] * np.conj(shadows[r, start])).real
            level = values[start] + (rests[i] - values[start]) * min(covered, 1.0)
        elif size:
            small = np.zeros((size, size), shadows.dtype)
            for a in range(size):
                small[a, a] = values[start + a]
                for b in range(size):
                    weight = np.sqrt(
                        (rests[i] - values[start + a]) * (rests[i] - values[start + b])
                    )
                    for r in range(count):
                        small[a, b] += (
                            weight * shadows[r, start + a] * np.conj(shadows[r, start + b])
                        )
            level = min(below_lowest(small), rests[i])
        levels[i] = level if level > floors[i] else floors[i]
        start += size


@kernel
def _bordered(ritz: np.ndarray, triangle: np.ndarray, count: int, eta: float) -> float:
    """The lowest eigenvalue of ``[[U* A U, C*], [C, eta I]]``, with C the residuals' factor."""
    if count == 1:
        value, rho = ritz[0, 0].real, triangle[0, 0].real
        distance = abs(value - eta)
        loss = 2 * rho * (rho / (distance + np.hypot(distance, 2 * rho))) if rho != 0 else 0.0
        return min(value, eta) - loss
    small = np.zeros((2 * count, 2 * count), ritz.dtype)
    for a in range(count):
        small[count + a, count + a] = eta
        for b in range(count):
            small[a, b] = ritz[a, b]
            if a <= b:
                small[count + a, b], small[b, count + a] = triangle[a, b], np.conj(triangle[a, b])
    return below_lowest(small)
