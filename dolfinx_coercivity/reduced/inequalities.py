"""The inequalities that turn snapshots and Ritz pairs into lower bounds; see docs/mathematics.md."""

import numpy as np

from dolfinx_coercivity.reduced.dense import below_lowest, eigenvalue, tridiagonalize
from dolfinx_coercivity.reduced.jit import EPS, kernel


@kernel
def lift(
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
def bordered(ritz: np.ndarray, triangle: np.ndarray, count: int, eta: float) -> float:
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


@kernel
def deficit(
    index: int,
    active: np.ndarray,
    multipliers: np.ndarray,
    starts: np.ndarray,
    rests: np.ndarray,
    values: np.ndarray,
    gram: np.ndarray,
) -> float:
    """Eigenvalue ``index``, from the top, of ``M = sum_i z_i W_i D_i W_i*``, rounded up.

    The snapshots' inequalities add up to ``A(mu) >= c - M``, where c is the LP's dual value with
    the levels ``rests``. So eigenvalue ``index`` of A(mu), from the bottom, is at least c less this.
    """
    rows, weights, count = np.empty(len(values), np.int64), np.empty(len(values)), 0
    for j in range(len(active)):
        if multipliers[j] > 0:
            for k in range(starts[active[j]], starts[active[j] + 1]):
                rows[count] = k
                weights[count] = np.sqrt(multipliers[j] * (rests[active[j]] - values[k]))
                count += 1
    if count <= index:
        return 0.0
    small = np.empty((count, count), gram.dtype)
    for a in range(count):
        for b in range(count):
            small[a, b] = -weights[a] * weights[b] * gram[rows[a], rows[b]]
    bands, _, scale = tridiagonalize(small)
    return scale * (16 * count * count * EPS - eigenvalue(bands, index))


@kernel
def lehmann(ritz: np.ndarray, triangle: np.ndarray, count: int, eta: float) -> float:
    """Lehmann's bound of the lowest eigenvalue, if at most ``count`` eigenvalues are below eta.

    It is ``min eig(T - G C* C G)`` with T the Ritz values and ``G = (eta - T)^-1/2``. What lies off
    the diagonal of ``U* A U`` is treated as a perturbation of A.
    """
    stray = 0.0
    for a in range(count):
        for b in range(a):
            stray += abs(ritz[a, b])
    eta -= stray
    small = np.zeros((count, count), ritz.dtype)
    for a in range(count):
        if not ritz[a, a].real < eta:
            return -np.inf
        small[a, a] = ritz[a, a].real
    for a in range(count):
        for b in range(count):
            weight = 1 / np.sqrt((eta - ritz[a, a].real) * (eta - ritz[b, b].real))
            for k in range(min(a, b) + 1):
                small[a, b] -= weight * np.conj(triangle[k, a]) * triangle[k, b]
    return below_lowest(small) - stray
