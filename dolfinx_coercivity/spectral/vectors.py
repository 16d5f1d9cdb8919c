"""Blocks of distributed vectors: NumPy arrays of shape (k, local rows), one vector per row."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

SCALAR = np.dtype(PETSc.ScalarType)
IS_COMPLEX = SCALAR.kind == "c"

type BlockMap = Callable[[np.ndarray], np.ndarray]


@contextmanager
def destroying(*objects: Any) -> Iterator[None]:
    """Destroy PETSc objects, or ours that hold some, after the block. Collective."""
    try:
        yield
    finally:
        for item in objects:
            item.destroy()


def is_assembled(mat: PETSc.Mat) -> bool:
    """Whether the entries of the matrix are stored. Local."""
    return mat.getType().endswith(("aij", "dense"))


def is_dense(mat: PETSc.Mat) -> bool:
    """Whether the matrix is stored as a full array. Local."""
    return mat.getType().endswith("dense")


def map_rows(action: Callable[..., Any], mat: PETSc.Mat, block: np.ndarray) -> np.ndarray:
    """Run ``action(x, y)`` on Vecs laid out like the square ``mat``, for each row. Collective."""
    result = np.empty(block.shape, SCALAR)
    x, y = mat.createVecs()
    with destroying(x, y):
        for row, target in zip(block, result, strict=True):
            x.array[:] = row
            action(x, y)
            target[:] = y.array_r
    return result


def multiply(mat: PETSc.Mat, block: np.ndarray, adjoint: bool = False) -> np.ndarray:
    """Apply a square matrix, or its adjoint, to each vector. Collective."""
    if adjoint:
        return map_rows(mat.multTranspose, mat, block.conj()).conj()
    return map_rows(mat.mult, mat, block)


def total(comm: MPI.Comm, local: np.ndarray) -> np.ndarray:
    """Sum an array over the ranks. Collective."""
    result = np.array(local, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result)
    return result


def inner(comm: MPI.Comm, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The matrix of Euclidean products ``left[i]* right[j]``. Collective."""
    return total(comm, left.conj() @ right.T)


def paired(comm: MPI.Comm, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The real parts of the Euclidean products ``left[i]* right[i]``. Collective."""
    return total(comm, np.vecdot(left, right).real)


def random_block(comm: MPI.Comm, count: int, local_size: int, seed: int) -> np.ndarray:
    """Vectors with independent standard normal entries. Local."""
    rng = np.random.default_rng([seed, comm.rank])
    return rng.standard_normal((count, local_size * (1 + IS_COMPLEX))).view(SCALAR)


def partner(block: np.ndarray) -> np.ndarray:
    """Multiply by i in the interleaved real embedding of complex vectors. Local."""
    result = np.empty_like(block)
    result[:, 0::2], result[:, 1::2] = -block[:, 1::2], block[:, 0::2]
    return result


class BlockAction:
    """A map of blocks as the context of a Python ``Mat`` or ``PC``."""

    def __init__(self, action: BlockMap):
        self._action = action

    def mult(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self._action(x.array_r[None])[0]

    apply = mult


def shell(comm: MPI.Comm, local_size: int, apply: BlockMap) -> PETSc.Mat:
    """A square matrix known by its action. Collective."""
    sizes = (local_size, PETSc.DETERMINE)
    mat = PETSc.Mat().createPython((sizes, sizes), BlockAction(apply), comm=comm)
    mat.setUp()
    return mat
