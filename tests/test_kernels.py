"""The compiled LP and eigensolver, against HiGHS and LAPACK."""

import numpy as np
import pytest
from scipy.optimize import linprog

from dolfinx_coercivity.reduced import dense, inequalities, lp


@pytest.mark.parametrize("degenerate", [False, True])
def test_lp_against_highs(degenerate):
    rng = np.random.default_rng(0)
    for _ in range(300):
        size, rows = rng.integers(1, 8), rng.integers(0, 40)

        def draw(*shape):
            return (
                rng.integers(-2, 3, shape).astype(float) if degenerate else rng.normal(size=shape)
            )

        cost, normals, inside = draw(size), draw(rows, size), draw(size)
        low, high = inside - np.abs(draw(size)), inside + np.abs(draw(size))
        scales, state = lp.row_scales(normals, low, high), lp.begin(cost, rows)
        for _ in range(2):  # the second is a warm start
            levels = normals @ inside - np.abs(draw(rows))
            found = lp.minimize(cost, normals, levels, low, high, scales, *state)
            best = linprog(cost, -normals, -levels, bounds=np.column_stack([low, high])).fun
            assert best - 1e-9 <= found <= best + 1e-14
        state[1][:size] += rng.normal(size=(size, size))  # any multipliers give a true bound
        assert lp.dual_value(cost, normals, levels, low, high, *state) <= best + 1e-14


@pytest.mark.parametrize("imaginary", [0, 1j])
def test_small_eigenproblems_against_lapack(imaginary):
    rng = np.random.default_rng(0)
    for trial in range(200):
        n = rng.integers(1, 40)
        q = np.linalg.qr(rng.normal(size=(n, n)) + imaginary * rng.normal(size=(n, n)))[0]
        values = np.sort(rng.integers(0, 3, n) if trial % 2 else rng.normal(size=n))
        matrix = (q * values) @ q.conj().T
        matrix = (matrix + matrix.conj().T) / 2
        assert (
            values[0] - 1e-10 <= dense.below_lowest(matrix.copy()) <= np.linalg.eigvalsh(matrix)[0]
        )
        work, count = matrix.copy(), min(n, 4)
        bands, phases, _ = dense.tridiagonalize(work)
        plain, vectors = np.empty((count, n)), np.empty((count, n), matrix.dtype)
        for index in range(count):
            dense.eigenvector(work, bands, phases, index, plain, vectors)
        assert np.abs(matrix @ vectors.T - vectors.T * values[:count]).max() < 1e-12
        assert np.abs(vectors.conj() @ vectors.T - np.eye(count)).max() < 1e-13


@pytest.mark.parametrize("count", [1, 2, 3])
def test_residual_bounds_are_sharp(count):
    rng = np.random.default_rng(count)
    ritz, triangle = np.diag(np.sort(rng.random(count))), np.triu(rng.random((count, count)))
    block = np.block([[ritz, triangle.T], [triangle, 2 * np.eye(count)]])
    values = np.linalg.eigvalsh(block)
    assert inequalities.bordered(ritz, triangle, count, 2.0) == pytest.approx(values[0], abs=1e-12)
    excess = ritz + 1
    block[count:, count:] += triangle @ np.linalg.solve(excess + np.eye(count), triangle.T)
    found = inequalities.intermediate(ritz, triangle, excess + np.eye(count), count, 2.0)
    assert 0 <= np.linalg.eigvalsh(block)[0] - found < 1e-11
