"""Verified intervals that hold the spectra of a pencil's terms."""

from mpi4py import MPI

import numpy as np

from dolfinx_coercivity.errors import SolverError
from dolfinx_coercivity.spectral.eigensolvers import lowest_vectors
from dolfinx_coercivity.spectral.multigrid import Multigrid
from dolfinx_coercivity.spectral.pencil import Pencil
from dolfinx_coercivity.spectral.vectors import destroying, paired


def spectral_floor(pencil: Pencil, theta: np.ndarray) -> float:
    """A number below the spectrum of ``A(theta)``, within per cents of its width. Collective.

    A loose estimate is widened until an inertia count confirms it.
    """
    noise, norm = pencil.round_off(theta, 0.0), pencil.norm
    if not noise:
        return 0.0
    if pencil.factorization is not None:
        # Semidefinite terms are the rule, and an end of exactly zero is worth having.
        pencil.assemble(theta, 0.0)
        with destroying(diagonal := pencil.matrix.getDiagonal()):
            plausible = norm.comm.allreduce(bool((diagonal.array_r.real >= 0).all()), MPI.LAND)
        if plausible and (level := pencil.verify(theta, -8 * noise, 0)[1]) > -np.inf:
            return level
    vector, radius = norm.random(1, seed=1), noise
    for _ in range(1 if isinstance(norm.solver, Multigrid) else 3):
        vector = norm.solve(pencil.apply(theta, vector / norm.norms(vector)))
        if not (length := float(norm.norms(vector)[0])):
            break
        radius = max(radius, length)
    pencil.assemble(theta / radius, -4.0)
    cycle = norm.solver.precondition if isinstance(norm.solver, Multigrid) else None
    tolerance = 5e-3 if pencil.factorization is not None else 2e-4
    if cycle is not None:  # LOBPCG measures residuals in the Euclidean norm
        tolerance *= np.sqrt(norm.comm.allreduce(norm.diagonal.sum()) / norm.size)
    vector = lowest_vectors(pencil, 1, tolerance, norm.random(1, seed=2), preconditioner=cycle)[:1]
    vector /= norm.norms(vector)
    image = pencil.apply(theta, vector)
    value = float(paired(norm.comm, vector, image)[0])
    margin = 2 * float(norm.dual_norms(image - value * norm.apply(vector))[0]) + 8 * noise
    for _ in range(40):
        if (level := pencil.verify(theta, value - margin, 0)[1]) > -np.inf:
            return level
        margin = max(4 * margin, 1e-2 * radius)
    pencil.count_below(theta, value - margin)  # raises if the factorization itself is at fault
    raise SolverError("No shift below a term's spectrum was found. Check that it is Hermitian.")


def term_ranges(pencil: Pencil) -> tuple[np.ndarray, np.ndarray]:
    """Lower and upper ends for each term. Collective."""
    units = np.eye(len(pencil.terms))
    return (
        np.array([spectral_floor(pencil, unit) for unit in units]),
        np.array([-spectral_floor(pencil, -unit) for unit in units]),
    )
