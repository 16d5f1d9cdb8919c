"""The examples and the two tables of Manucci, Mengi and Guglielmi, at rtol 1e-8. Run in serial."""

from typing import Any

import numpy as np
import scipy.linalg
from problems import EXAMPLE_1, example_1, random_symmetric

import dolfinx_coercivity as dc
from dolfinx_coercivity.parameters import samples


def exact(op: Any, terms: list[np.ndarray], points: np.ndarray) -> np.ndarray:
    """The smallest eigenvalues, by LAPACK."""
    matrices = (np.tensordot(op.theta(mu), terms, 1) for mu in points)
    return np.array([scipy.linalg.eigvalsh(m, subset_by_index=[0, 0])[0] for m in matrices])


def measure(op: Any, points: np.ndarray, truth: np.ndarray, **options: Any) -> str:
    """Seconds, solves, and the largest and the mean true relative error."""
    result = dc.smallest_eigenvalue(op, rtol=1e-8, **options)
    lower, upper = result.bounds(points)
    if not (result.report.converged and (lower <= truth).all() and (truth <= upper).all()):
        raise SystemExit(f"A bound is false, or the run did not converge: {result}")
    errors, report = (upper - truth) / np.abs(truth), result.report
    return (
        f"{report.timings['total']:.1f} s, {report.num_solves}, "
        f"{errors.max():.1e}, {errors.mean():.1e}"
    )


print("Cells: time, solves, largest error, mean error.")
terms = example_1() if EXAMPLE_1.exists() else random_symmetric(100, 2)
print("Matrices of Example 1:", "the authors'" if EXAMPLE_1.exists() else "drawn here")
op = dc.AffineOperator.from_matrices(terms, ["exp(mu[0])", "mu[1]"], [(-10, 10)] * 2)
points = samples.random(op.domain, 10**4, 7)
case = op, points, exact(op, terms, points)
measure(*case)  # compiles
print("Two parameters, defaults:", measure(*case))
print("\n| evaluations | discrete | continuum |\n| --- | --- | --- |")
for side in range(10, 41, 5):
    grid = measure(*case, search="discrete", training_set=samples.chebyshev(op.domain, side))
    print(f"| {side**2} | {grid} | {measure(*case, search='continuum', max_evaluations=side**2)} |")
print("\n| grid | discrete | hybrid |\n| --- | --- | --- |")
for side in range(50, 301, 50):
    nodes = samples.chebyshev(op.domain, side)
    grid = measure(*case, search="discrete", training_set=nodes)
    print(f"| {side}^2 | {grid} | {measure(*case, training_set=nodes, max_evaluations=100)} |")

terms = random_symmetric(2000, 2)
op = dc.AffineOperator.from_matrices(terms, ["mu[0]**2", "mu[0]"], [(-2, 4)])
points = np.r_[np.linspace(-2, 4, 12), -1e-6, 1e-6][:, None]
print("\nExample 2:", measure(op, points, exact(op, terms, points)))
