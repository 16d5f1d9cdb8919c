"""The smallest singular value of the Black-Scholes operator, with and without a lower bound.

The parameters are the volatility and the interest rate. The norm is the Euclidean one.
"""

import sys

from mpi4py import MPI

from common.finance import black_scholes

import dolfinx_coercivity as dc

op = dc.AffineOperator.from_matrices(*black_scholes(200 if "--small" in sys.argv else 20_000))
estimate = dc.smallest_singular_value(op, rtol=1e-4)
beta = dc.inf_sup(op, rtol=1e-3)

lines = [f"{estimate}", f"{beta}", f"{'mu':>14} {'lower':>12} {'exact':>12} {'two-sided':>12}"]
for mu in ([0.06, 0.002], [0.1, 0.01], [0.2, 0.015]):
    lower, exact, upper = beta.lower(mu), dc.exact_inf_sup(op, mu), estimate.upper(mu)
    lines.append(f"{mu!s:>14} {lower:12.9f} {exact:12.9f} {upper:12.9f}")
    if not lower <= exact <= upper:
        raise SystemExit(f"A bound is false: {lines[-1]}")
if MPI.COMM_WORLD.rank == 0:
    print("\n".join(lines))
