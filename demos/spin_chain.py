"""The ground-state energy of an XXZ chain of 14 spins in a field, with level crossings.

H = sum_j (Sx_j Sx_j+1 + Sy_j Sy_j+1 + delta Sz_j Sz_j+1) - h sum_j Sz_j. The magnetisation is
conserved, so as h grows the ground state jumps from one sector to the next. Plots go to output/.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh

import dolfinx_coercivity as dc
from dolfinx_coercivity import plot

spins = 8 if "--small" in sys.argv else 14


def along_chain(local: np.ndarray) -> sp.csr_array:
    """The sum of an operator on one or two neighbouring spins, over all places."""
    places = spins - len(local) // 2 + 1
    return sum(
        sp.kron(sp.kron(sp.eye(2**j), local, "csr"), sp.eye(2 ** (places - 1 - j)), "csr")
        for j in range(places)
    )


up, z = np.array([[0.0, 1], [0, 0]]), np.diag([0.5, -0.5])
hop = (np.kron(up, up.T) + np.kron(up.T, up)) / 2
terms = [along_chain(hop), along_chain(np.kron(z, z)), along_chain(z)]
domain = dc.Box([0, 0], [1.5, 1.5], names=["delta", "h"])
op = dc.AffineOperator.from_matrices(terms, [1, "delta", "-h"], domain)
energy = dc.smallest_eigenvalue(op, rtol=1e-2)

mu = [0.7, 0.9]
exact = eigsh(sum(c * term for c, term in zip(op.theta(mu), terms, strict=True)), 1, which="SA")[0]
lower, upper = energy.bounds(mu)
if not lower <= exact[0] <= upper:
    raise SystemExit(f"A bound is false at {mu}")
if MPI.COMM_WORLD.rank == 0:
    print(f"{energy}\nat {mu}: {lower:.6f} <= {exact[0]:.6f} <= {upper:.6f}")
    Path("output").mkdir(exist_ok=True)
    plot.slices(energy)[0].figure.savefig("output/spin_chain.png")
    plot.gap_map(energy).figure.savefig("output/spin_chain_gap.png")
