"""Conjugate gradients with algebraic multigrid, for matrices that cannot be factored."""

import numpy as np
from petsc4py import PETSc

from dolfinx_coercivity.errors import SolverError
from dolfinx_coercivity.spectral.options import PREFIX, SolverOptions
from dolfinx_coercivity.spectral.vectors import is_assembled, is_dense, map_rows


class Multigrid:
    """An iterative solver for a positive definite matrix. All methods are collective.

    Shell and dense matrices get no preconditioner, unless the options name one.

    Args:
        matrix: Hermitian and positive definite.
        options: The user's solver options.
    """

    def __init__(self, matrix: PETSc.Mat, options: SolverOptions):
        self._matrix = matrix
        sparse = is_assembled(matrix) and not is_dense(matrix)
        self._ksp = PETSc.KSP().create(matrix.comm)
        self._ksp.setOptionsPrefix(PREFIX)
        self._ksp.setOperators(matrix)
        self._ksp.setType("cg")
        self._ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        self._ksp.setTolerances(rtol=1e-9, atol=0.0, max_it=2000 if sparse else 100_000)
        self._ksp.getPC().setType("gamg" if sparse else "none")
        try:
            with options.applied(pc_gamg_threshold=0.01):
                self._ksp.setFromOptions()
                self._ksp.setUp()
        except PETSc.Error as error:
            self.destroy()
            raise SolverError(
                f"PETSc could not set up the preconditioner; check petsc_options. It said: {error}"
            ) from error

    def precondition(self, block: np.ndarray) -> np.ndarray:
        """Apply one cycle of the preconditioner to each vector."""
        return map_rows(self._ksp.getPC().apply, self._matrix, block)

    def solve(self, block: np.ndarray) -> np.ndarray:
        """Apply the inverse to each vector."""
        return map_rows(self._solve, self._matrix, block)

    def _solve(self, right: PETSc.Vec, solution: PETSc.Vec) -> None:
        if not right.norm():
            solution.zeroEntries()
            return
        self._ksp.solve(right, solution)
        if (reason := self._ksp.getConvergedReason()) < 0:
            raise SolverError(
                f"Conjugate gradients did not converge (KSPConvergedReason {reason}). The matrix "
                "is not positive definite, or needs another pc_type in petsc_options."
            )

    def destroy(self) -> None:
        """Free the preconditioner."""
        self._ksp.destroy()
