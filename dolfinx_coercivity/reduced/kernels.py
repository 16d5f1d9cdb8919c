"""The compiled loops behind the models of ``reduced.eigenvalue``, which describes their data."""

import numpy as np

from dolfinx_coercivity.reduced.dense import eigenvector, tridiagonalize
from dolfinx_coercivity.reduced.inequalities import bordered, deficit, lehmann, lift
from dolfinx_coercivity.reduced.jit import EPS, kernel
from dolfinx_coercivity.reduced.lp import begin, dual_value, minimize


@kernel
def scm_bounds(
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
def subspace_bounds(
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
    starts: np.ndarray,
    gram: np.ndarray,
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
        lower, multipliers = -np.inf, work[len(theta) + 1]
        if with_lower:
            lower = minimize(theta, normals, floors, low, high, scales, active, work)
            bound = dual_value(theta, normals, rests, low, high, active, work)
            bound -= deficit(np.int64(0), active, multipliers, starts, rests, values, gram)
            bound -= allowance
            if bound > lower:
                lower = bound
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
            lift(shadows, r + 1, sizes, rests, values, floors, levels)
            eta = minimize(theta, normals, levels, low, high, scales, active, work)
            bound = bordered(ritz, triangle, r + 1, eta)
            beyond = dual_value(theta, normals, rests, low, high, active, work)
            beyond -= deficit(r + 1, active, multipliers, starts, rests, values, gram)
            beyond -= allowance + relative_rounding * abs(beyond)
            other = lehmann(ritz, triangle, r + 1, beyond)
            if other > bound:
                bound = other
            bound -= allowance + relative_rounding * (abs(ritz[r, r].real) + abs(bound))
            if bound > lower:
                lower = bound
            if smallest - lower <= enough * abs(smallest):
                break
        out[row, 0] = lower


@kernel
def ritz_quotients(thetas: np.ndarray, out: np.ndarray, projected: np.ndarray) -> None:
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
