"""Offline and online times beside pyMOR's SCM, on one thread and 256 training points.

Run in serial, with problem names as arguments (by default, two).
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from problems import problem
from pymor.algorithms.scm import construct_scm_functionals
from pymor.core.logger import set_log_levels
from pymor.operators.constructions import LincombOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional
from threadpoolctl import threadpool_limits

import dolfinx_coercivity as dc
from dolfinx_coercivity.parameters import samples


def to_pymor(mat: Any) -> Any:
    """A PETSc matrix as a pyMOR operator."""
    return NumpyMatrixOperator(scipy.sparse.csr_matrix(mat.getValuesCSR()[::-1]).tocsc())


def microseconds(function: Callable[[Any], Any], arguments: Any) -> float:
    """The mean time of one call, after a first one."""
    function(arguments[0])
    start = time.perf_counter()
    for argument in arguments:
        function(argument)
    return 1e6 * (time.perf_counter() - start) / len(arguments)


def compare(name: str) -> None:
    """Print the figures of one problem with theta = mu."""
    op = problem(name, 32).operator()
    training, fresh = samples.random(op.domain, 256, 0), samples.random(op.domain, 500, 1)
    alpha = dc.coercivity(op)
    ours = dc.coercivity(op, search="discrete", training_set=training).report
    scm = dc.coercivity(op, method="scm", search="discrete", training_set=training, max_solves=61)

    axes = op.theta(np.arange(4.0)).astype(int).tolist()
    thetas = [ProjectionParameterFunctional("mu", 4, axis) for axis in axes]
    operator = LincombOperator([to_pymor(term) for term in op.terms], thetas)
    theirs = [operator.parameters.parse(mu) for mu in training]
    start = time.perf_counter()
    lower, upper, _ = construct_scm_functionals(
        operator, theirs, theirs[0], atol=1e-3, max_extensions=60, product=to_pymor(op.product)
    )
    seconds = time.perf_counter() - start
    gap = max(1 - lower(mu) / upper(mu) for mu in theirs)
    print(
        f"{name}, offline: pyMOR {seconds:.1f} s to a gap of {gap:.1e}; "
        f"we {ours.timings['total']:.2f} s to {ours.gap:.1e}"
    )
    reference = microseconds(lower, [operator.parameters.parse(mu) for mu in fresh])
    projected = np.tensordot(op.coefficients.batch(fresh), alpha.model.arrays()["projected"], 1)
    for label, cost in {
        "pyMOR": reference,
        "lower(mu)": microseconds(alpha.lower, fresh),
        "lower(mu), scm": microseconds(scm.lower, fresh),
        "LAPACK's lowest pair": microseconds(
            lambda m: scipy.linalg.lapack.dsyevr(m, range="I", il=1, iu=1), projected
        ),
    }.items():
        print(f"  {label}: {cost:.1f} us, {reference / cost:.0f} times as fast", flush=True)


set_log_levels({"pymor": "ERROR"})
with threadpool_limits(1):
    for name in sys.argv[1:] or ("elastic", "thermal-l2"):
        compare(name)
