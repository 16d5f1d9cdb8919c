"""Forms and matrices as affine PETSc operators."""

from mpi4py import MPI  # noqa: F401  (must be loaded before PETSc)
