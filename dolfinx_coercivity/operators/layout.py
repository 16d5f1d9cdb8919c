"""The user's functions and vectors as arrays of this rank's rows, and back."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_coercivity.errors import CoercivityError
from dolfinx_coercivity.operators.affine import AffineOperator
from dolfinx_coercivity.operators.blocks import IS_COMPLEX
from dolfinx_coercivity.parallel import all_or_none, require_same


class Layout:
    """A *whole* vector has all rows that this rank owns, and a *free* one those of ``op.terms``.

    Attributes:
        rows: The length of a whole vector.
        free: Where in it the free unknowns are.
    """

    def __init__(self, op: AffineOperator):
        self._op, self._pair = op, 1 + op.embedded
        if op.unknowns is None:
            self.rows = op.terms[0].getLocalSize()[0] // self._pair
            self.free = np.arange(self.rows)
        else:
            dofmap = op.unknowns.space.dofmap
            self.rows = dofmap.index_map.size_local * dofmap.index_map_bs
            self.free = op.unknowns.free
        counts = np.array(op.comm.allgather((self.rows, len(self.free))))
        self._starts, self._sizes = counts[: op.comm.rank].sum(axis=0), counts.sum(axis=0)

    def read(self, items: Any, what: str) -> np.ndarray:
        """One vector or a list of them, as rows of whole vectors. Collective.

        Each is a ``fem.Function``, a PETSc vector, or a NumPy array that all ranks hold alike. The
        last two have all degrees of freedom, or the free ones only.
        """
        with all_or_none(self._op.comm):
            listed = _listed(items)
            block = [self._whole(item, what) for item in listed]
        arrays = {f"{what} ({k})": a for k, a in enumerate(listed) if isinstance(a, np.ndarray)}
        require_same(self._op.comm, **{"the number of vectors": len(block), **arrays})
        return self.require_finite(np.array(block).reshape(len(block), self.rows), what)

    def require_finite(self, block: np.ndarray, what: str) -> np.ndarray:
        """The block, unless an entry on some rank is NaN or infinite. Collective."""
        if self._op.comm.allreduce(int(not np.isfinite(block).all())):
            raise CoercivityError(f"{what} holds NaN or infinity. Check its data.")
        return block

    def _whole(self, item: Any, what: str) -> np.ndarray:
        if hasattr(item, "function_space"):
            if self._op.unknowns is None or item.function_space != self._op.unknowns.space:
                raise CoercivityError(
                    f"{what} is a function on another space than the operator's. Interpolate it, "
                    "or for an operator of matrices pass a vector."
                )
            return item.x.array[: self.rows]
        halved = self._op.embedded and self._sizes[0] == 2 * self._sizes[1]
        if halved and isinstance(item, PETSc.Vec) and item.getSize() == self._sizes[0]:
            raise CoercivityError(
                f"{what} may hold all unknowns, or the real and imaginary parts of the free half. "
                "Pass a fem.Function or a NumPy array."
            )
        places = np.arange(self.rows), self.free
        for rows, start, size in zip(places, self._starts, self._sizes, strict=True):
            if isinstance(item, PETSc.Vec) and item.getSizes() == (len(rows), size):
                values = item.array_r
            elif isinstance(item, PETSc.Vec) and self._op.embedded:
                if item.getSizes() != (2 * len(rows), 2 * size):
                    continue
                values = item.array_r.view(complex)
            elif (
                isinstance(item, np.ndarray) and item.shape == (size,) and item.dtype.kind in "iufc"
            ):
                values = item[start : start + len(rows)]
            else:
                continue
            whole = np.zeros(self.rows, np.result_type(values, float))
            whole[rows] = values
            return whole
        shape = (
            item.getSizes() if isinstance(item, PETSc.Vec) else getattr(item, "shape", "unknown")
        )
        raise CoercivityError(
            f"{what} is a {type(item).__name__} of size {shape}. Pass a fem.Function, a PETSc "
            f"vector distributed like the operator, or a NumPy array of {self._sizes[0]} numbers."
        )

    def restrict(self, block: np.ndarray, what: str) -> np.ndarray:
        """Whole vectors as free ones of PETSc's scalar type. Collective."""
        free = block[:, self.free]
        if self._op.embedded or IS_COMPLEX:
            return np.ascontiguousarray(free, complex).view(PETSc.ScalarType)
        if self._op.comm.allreduce(int(free.imag.any())):
            raise CoercivityError(
                f"{what} is complex, but the operator is real. Use the complex build, or give "
                "from_matrices complex matrices."
            )
        return np.ascontiguousarray(free.real, float)

    def write(self, free: np.ndarray, fixed: np.ndarray) -> Any:
        """A function with these free values and the Dirichlet values of ``fixed``. Collective.

        Where there is no space to hold them, the free values as a PETSc vector.
        """
        if self._op.unknowns is None or self._op.embedded:
            vector = self._op.terms[0].createVecRight()
            vector.array[:] = free
            return vector
        from dolfinx import fem

        function = fem.Function(self._op.unknowns.space)
        function.x.array[: self.rows] = fixed
        function.x.array[self.free] = free
        function.x.scatter_forward()
        return function


def _listed(items: Any) -> list[Any]:
    if (
        isinstance(items, PETSc.Vec)
        or hasattr(items, "function_space")
        or not np.iterable(items)
        or (isinstance(items, np.ndarray) and items.ndim == 1)
    ):
        return [items]
    return list(items)
