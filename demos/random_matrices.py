"""Examples 1 and 2 of Manucci, Mengi and Guglielmi, with matrices drawn here.

The smallest eigenvalue of exp(mu) A1 + mu A2, proven to 1e-8 on [-1, 3]; the same with two
parameters; and mu^2 A1 + mu A2, where all eigenvalues meet at mu = 0. Plots go to output/.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
from matplotlib import pyplot as plt

import dolfinx_coercivity as dc
from dolfinx_coercivity import plot

small = "--small" in sys.argv
rng = np.random.default_rng(0)
results = []
for size, theta, domain, certify in [
    (100, ["exp(mu[0])", "mu[0]"], [(-1, 3)], True),
    (100, ["exp(mu[0])", "mu[1]"], [(-10, 10), (-10, 10)], False),
    (100 if small else 2000, ["mu[0]**2", "mu[0]"], [(-2, 4)], False),
]:
    terms = [(m + m.T) / 2 for m in rng.standard_normal((2, size, size))]
    op = dc.AffineOperator.from_matrices(terms, theta, domain)
    result = dc.smallest_eigenvalue(op, rtol=1e-4 if small else 1e-8, certify=certify)
    results.append(result)

    mu = rng.uniform(op.domain.lower, op.domain.upper).tolist()
    exact = np.linalg.eigvalsh(np.tensordot(op.theta(mu), terms, 1))[0]
    lower, upper = result.bounds(mu)
    if not lower <= exact <= upper:
        raise SystemExit(f"A bound is false at {mu}")
    if MPI.COMM_WORLD.rank == 0:
        print(f"{theta}: {result}\n  at {mu}: {lower:.10f} <= {exact:.10f} <= {upper:.10f}")

if MPI.COMM_WORLD.rank == 0:
    figure, axes = plt.subplots(2, 2, figsize=(10, 8), layout="constrained")
    plot.bounds(results[0], ax=axes[0, 0]).set_title("Example 1")
    plot.history(results[0], ax=axes[0, 1]).set_title("Example 1")
    plot.gap_map(results[1], ax=axes[1, 0]).set_title("Example 1, two parameters")
    plot.bounds(results[2], ax=axes[1, 1]).set_title("Example 2")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/random_matrices.png")
