"""The user's matrices as PETSc matrices of our own, with one layout. Collective."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from dolfinx_coercivity.errors import CoercivityError
from dolfinx_coercivity.operators.blocks import IS_COMPLEX, destroying, is_assembled
from dolfinx_coercivity.parallel import all_or_none, require_same


def adjoint_of(mat: PETSc.Mat) -> PETSc.Mat:
    """A new matrix: the conjugate transpose of an assembled one."""
    adjoint = mat.transpose(PETSc.Mat())
    adjoint.conjugate()
    return adjoint


def require_finite(mat: PETSc.Mat, what: str) -> float:
    """The Frobenius norm, unless an entry is NaN or infinite."""
    if not np.isfinite(size := mat.norm()):
        raise CoercivityError(f"{what} holds NaN or infinity. Check its data.")
    return size


def distance(first: PETSc.Mat, second: PETSc.Mat) -> float:
    """The Frobenius norm of the difference."""
    with destroying(difference := first.copy()):
        difference.axpy(-1.0, second, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
        return difference.norm()


def identity_like(like: Any) -> Any:
    """The sparse identity with the size and layout of a square matrix of any accepted kind."""
    if not isinstance(like, PETSc.Mat):
        return scipy.sparse.eye_array(np.shape(like)[0])
    start, stop = like.getOwnershipRange()
    rows = np.arange(stop - start + 1, dtype=PETSc.IntType)
    csr = rows, rows[:-1] + start, np.ones(stop - start, PETSc.ScalarType)
    return PETSc.Mat().createAIJ(like.getSizes(), csr=csr, comm=like.comm)


def require_norm(mat: PETSc.Mat) -> None:
    """Refuse an inner product that is not finite and Hermitian."""
    size = require_finite(mat, "The inner product")
    with destroying(adjoint := adjoint_of(mat)):
        skew = distance(mat, adjoint)
    if skew > 4e-15 * size:
        raise CoercivityError("The inner product is not Hermitian. Pass (X + X*) / 2.")


class MatrixInput:
    """Checked input: PETSc matrices, or SciPy and NumPy ones that every rank holds alike.

    Attributes:
        comm: The ranks.
        size: The number of unknowns.
        embedded: Whether complex data is stored as real, by 2 x 2 blocks for its entries.
    """

    def __init__(self, items: Sequence[Any], comm: Any, complex_theta: bool):
        petsc = [item for item in items if isinstance(item, PETSc.Mat)]
        comm = petsc[0].comm if petsc else MPI.COMM_WORLD if comm is None else comm
        self.comm = comm.tompi4py() if isinstance(comm, PETSc.Comm) else comm
        with all_or_none(self.comm):
            items = [_checked(item) for item in items]
            shapes = {i.getSize() if isinstance(i, PETSc.Mat) else i.shape for i in items}
            self.size = max(shapes)[0]
            if shapes != {(self.size, self.size)} or not self.size:
                raise CoercivityError(
                    f"The matrices must be square, not empty and of one size: {sorted(shapes)}."
                )
            if len({size for mat in petsc for size in mat.getLocalSize()}) > 1:
                raise CoercivityError("The matrices' rows and columns must be distributed alike.")
        require_same(self.comm, matrices=[_digest(item) for item in items])
        ends = np.linspace(0, self.size, self.comm.size + 1).astype(int)[self.comm.rank :]
        self._rows = slice(*(petsc[0].getOwnershipRange() if petsc else ends[:2]))
        self.embedded = not IS_COMPLEX and (
            complex_theta
            or any(not isinstance(i, PETSc.Mat) and i.dtype.kind == "c" for i in items)
        )

    def matrix(self, given: Any, factor: complex = 1) -> PETSc.Mat:
        """``factor`` times one of the matrices. All but a shell are copied."""
        item = _checked(given)
        if _is_shell(item):
            if factor != 1 or self.embedded:
                raise CoercivityError(
                    "With shell matrices theta must be real: put i in the matrix."
                )
            return item
        local = factor * self._local_rows(item)
        dense = isinstance(local, np.ndarray)
        if self.embedded:
            kron: Any = np.kron if dense else scipy.sparse.kron
            local = kron(local.real, np.eye(2)) + kron(local.imag, np.array([[0.0, -1], [1, 0]]))
        sizes = ((local.shape[0], local.shape[1]),) * 2
        if dense:
            mat = PETSc.Mat().createDense(sizes, comm=self.comm)
            mat.setUp()
            if len(local):
                mat.getDenseArray()[:] = local
        else:
            local = scipy.sparse.csr_array(local, dtype=PETSc.ScalarType)
            local.sum_duplicates()
            indices = (part.astype(PETSc.IntType) for part in (local.indptr, local.indices))
            mat = PETSc.Mat().createAIJ(sizes, csr=(*indices, local.data), comm=self.comm)
        mat.assemble()
        require_finite(mat, "A matrix")
        return mat

    def _local_rows(self, item: Any) -> Any:
        if not isinstance(item, PETSc.Mat):
            return item[self._rows]
        plain = item.convert("aij", PETSc.Mat())
        pointers, columns, values = plain.getValuesCSR()
        plain.destroy()
        return scipy.sparse.csr_array((values, columns, pointers), (len(pointers) - 1, self.size))


def _is_shell(item: Any) -> bool:
    return isinstance(item, PETSc.Mat) and not is_assembled(item) and item.getType() != "nest"


def _checked(item: Any) -> Any:
    if isinstance(item, PETSc.Mat):
        if not _is_shell(item) and not item.assembled:
            raise CoercivityError("A PETSc matrix is not assembled. Call its assemble() first.")
        return item
    matrix = scipy.sparse.csr_array(item) if scipy.sparse.issparse(item) else np.asarray(item)
    if matrix.ndim != 2 or matrix.dtype.kind not in "biufc":
        raise CoercivityError(
            f"Expected a PETSc, SciPy or NumPy matrix, not a {type(item).__name__} of shape "
            f"{matrix.shape}. Pass the terms as a list of matrices."
        )
    return matrix.astype(complex if matrix.dtype.kind == "c" else float, copy=False)


def _digest(item: Any) -> Any:
    if isinstance(item, PETSc.Mat):
        return item.getSize()
    # Only the leading digits, since the ranks' sums may round differently.
    image = np.asarray(item @ np.cos(np.arange(item.shape[1])), complex).view(float)
    fractions, powers = np.frexp(image)
    return item.shape, fractions.astype(np.float32).tobytes(), powers.tobytes()
