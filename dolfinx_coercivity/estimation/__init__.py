"""Bounds of reduced-basis errors. Only ``offline`` needs PETSc."""
