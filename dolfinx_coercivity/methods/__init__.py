"""What each method computes at a greedy point, and the reduced model it builds from that."""

from mpi4py import MPI  # noqa: F401  (must be loaded before PETSc)
