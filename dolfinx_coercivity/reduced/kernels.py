"""The compiled loops behind the models of ``reduced.eigenvalue``, which describes their data."""

import numpy as np

from dolfinx_coercivity.reduced.dense import eigenvector, tridiagonalize
from dolfinx_coercivity.reduced.inequalities import bordered, intermediate, lift
from dolfinx_coercivity.reduced.jit import EPS, kernel
from dolfinx_coercivity.reduced.lp import begin, minimize

_MAX_TEST_VECTORS = 40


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
    room = max(max_block, min(d + 1, _MAX_TEST_VECTORS))
    plain, vectors = np.empty((max_block, d)), np.empty((room, d), scalar)
    residuals, coupling = np.empty((room, longest), scalar), np.empty(d, scalar)
    ritz, triangle = np.empty((room, room), scalar), np.empty((room, room), scalar)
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
        out[row, 1] = np.inf
        for r in range(max_block):
            eigenvector(reflectors, bands, phases, r, plain, vectors)
            if not _is_orthonormal(vectors, r):
                break
            _project(matrix, vectors, r, coupling, ritz)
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
            bound -= allowance + relative_rounding * (abs(ritz[r, r].real) + abs(bound))
            if bound > lower:
                lower = bound
            if smallest - lower <= enough * abs(smallest):
                break
        out[row, 0] = lower
        upper = out[row, 1]
        if not (with_lower and enough * abs(upper) + 4 * allowance < upper - lower < np.inf):
            continue
        # The snapshots' inequalities add up to A >= eta - M. Test it on u_1 and the range of M.
        eta = minimize(theta, normals, rests, low, high, scales, active, work)
        if eta <= lower:
            continue
        count, excess, weight = _low_rank(
            active, multipliers, starts, rests, values, overlaps, vectors
        )
        if not count:
            continue
        for r in range(1, count):
            _project(matrix, vectors, r, coupling, ritz)
        for r in range(count):
            _residual(theta, ritz[r, r].real, vectors[r], factor, lengths, residuals[r])
        _deflate(ritz, vectors, count, factor, lengths, len(theta), residuals)
        size = 0.0
        for r in range(count):
            _triangulate(residuals, r, triangle)
            size = max(size, abs(ritz[r, r].real))
        # V spans the snapshots' vectors to 1e-11.
        slack = count * (allowance + relative_rounding * (size + abs(eta))) + 1e-10 * weight
        eta -= slack + 1e-5 * (upper - lower)
        for a in range(count):
            for b in range(count):
                excess[a, b] += ritz[a, b]
            excess[a, a] -= eta
        bound = intermediate(ritz, triangle, excess, count, eta) - slack
        if bound > lower:
            out[row, 0] = bound


@kernel
def _project(
    matrix: np.ndarray, vectors: np.ndarray, last: int, work: np.ndarray, ritz: np.ndarray
) -> None:
    """One more row and column of ``U* A U``."""
    _apply(matrix, vectors[last], work)
    for k in range(last + 1):
        ritz[k, last] = _dot(vectors[k], work)
        ritz[last, k] = np.conj(ritz[k, last])


@kernel
def _low_rank(
    active: np.ndarray,
    multipliers: np.ndarray,
    starts: np.ndarray,
    rests: np.ndarray,
    values: np.ndarray,
    overlaps: np.ndarray,
    vectors: np.ndarray,
) -> tuple[int, np.ndarray, float]:
    """Extend ``vectors[:1]`` to an orthonormal U that spans ``M = sum_i z_i W_i D_i W_i*``.

    Returns the size of U (0 on failure), ``U* M U``, and the trace of M.
    """
    room, d = vectors.shape
    count, trace = 1, 0.0
    small, shares = np.zeros((room, room), vectors.dtype), np.empty(room, vectors.dtype)
    for j in range(len(active)):
        if not multipliers[j] > 0:
            continue
        for row in range(starts[active[j]], starts[active[j] + 1]):
            if count == room:
                return 0, small, 0.0
            new = vectors[count]
            for k in range(d):
                new[k] = np.conj(overlaps[row, k])
            for sweep in range(3 * count):
                overlap = _dot(vectors[sweep % count], new)
                for k in range(d):
                    new[k] -= overlap * vectors[sweep % count, k]
            length = np.sqrt(_dot(new, new).real)
            if length > 1e-11:
                for k in range(d):
                    new[k] *= 1 / length
                if not _is_orthonormal(vectors, count):
                    return 0, small, 0.0
                count += 1
            weight = multipliers[j] * (rests[active[j]] - values[row])
            trace += weight
            _apply(vectors[:count], overlaps[row], shares)
            for a in range(count):
                for b in range(count):
                    small[a, b] += weight * np.conj(shares[a]) * shares[b]
    return count, small, trace


@kernel
def _deflate(
    ritz: np.ndarray,
    vectors: np.ndarray,
    count: int,
    factor: np.ndarray,
    lengths: np.ndarray,
    num_terms: int,
    residuals: np.ndarray,
) -> None:
    """Turn ``A U - U diag(U* A U)`` into ``A U - U (U* A U)``."""
    start = 0
    for j in range(len(lengths)):
        part = factor[start : start + lengths[j]]
        for r in range(count):
            weight = -vectors[r, j] * ritz[r, r].real
            for a in range(count):
                weight += vectors[a, j] * ritz[a, r]
            for k in range(len(part)):
                residuals[r, k] -= weight * part[k]
        start += (num_terms + 1) * lengths[j]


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
