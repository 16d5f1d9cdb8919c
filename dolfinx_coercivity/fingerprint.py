"""Numbers that tell one operator and its norms from another."""

import numpy as np

from dolfinx_coercivity.operators.affine import AffineOperator
from dolfinx_coercivity.spectral.vectors import destroying, is_assembled


def fingerprint(op: AffineOperator) -> np.ndarray:
    """The size, then norms of each matrix, which no renumbering changes. Collective."""
    numbers = [float(op.size)]
    for mat in op.matrices:
        if mat is None or not is_assembled(mat):
            numbers += [0.0, 0.0]
            continue
        with destroying(diagonal := mat.getDiagonal()):
            numbers += [mat.norm(), op.comm.allreduce(np.abs(diagonal.array_r).sum())]
    return np.array(numbers)
