"""The smallest singular value of Heston's operator over five parameters, by two-sided projection.

The result is an upper bound. Its indicator estimates the error, and guarantees nothing.
"""

import sys

from mpi4py import MPI

from common.finance import heston

import dolfinx_coercivity as dc

cells, rtol = (8, 1e-2) if "--small" in sys.argv else (100, 1e-4)
op = dc.AffineOperator.from_matrices(*heston(cells))
sigma = dc.smallest_singular_value(op, rtol=rtol)

mu = [0.3, 0.1, 2, 0.1, 0.5]
error = sigma.upper(mu) - dc.exact_inf_sup(op, mu)
if error < 0:
    raise SystemExit(f"The upper bound is false at {mu}")
if MPI.COMM_WORLD.rank == 0:
    print(f"{sigma}\nat {mu}: {sigma.upper(mu):.8f}")
    print(f"error {error:.1e}, indicator {sigma.indicator(mu):.1e}")
