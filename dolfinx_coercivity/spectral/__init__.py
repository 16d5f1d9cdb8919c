"""Full-size linear algebra: factorizations, bases, eigenpairs and singular triplets."""

from mpi4py import MPI  # noqa: F401  (must be loaded before PETSc)
