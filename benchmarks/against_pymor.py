"""Offline and online times beside pyMOR's SCM, at N = 32 with 256 training points.

Run in serial; the arguments are names of problems. All is on one thread unless it says two.
"""

import os
import signal
import sys
import warnings
from contextlib import suppress
from typing import Any
from unittest.mock import patch

import numpy as np
import scipy.linalg
import scipy.sparse
from problems import COERCIVE, problem
from pymor.algorithms import scm
from pymor.core.logger import set_log_levels
from pymor.operators.constructions import LincombOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional
from threadpoolctl import threadpool_limits
from timing import header, microseconds, row, timed, warm_up

import dolfinx_coercivity as dc
from dolfinx_coercivity.parameters import samples

LIMIT = 45
"""Seconds for pyMOR on one problem."""

ONLINE = ("elastic", "thermal-l2")


class OutOfTime(BaseException):
    """Stops pyMOR, whatever it catches."""


def stop(*_: Any) -> None:
    """Handle the alarm."""
    raise OutOfTime


def to_pymor(op: Any) -> tuple[Any, Any]:
    """The operator and its product. Each coefficient is a constant or a multiple of one mu_i."""
    p, terms, thetas = op.domain.dim, [], []
    *matrices, product = (
        scipy.sparse.csr_matrix(mat.getValuesCSR()[::-1]).tocsc() for mat in (*op.terms, op.product)
    )
    at_zero = op.theta(np.zeros(p))
    slopes = np.array([op.theta(unit) - at_zero for unit in np.eye(p)]).T
    for matrix, constant, slope in zip(matrices, at_zero, slopes, strict=True):
        axis = int(np.abs(slope).argmax())
        terms.append(NumpyMatrixOperator((constant or slope[axis]) * matrix))
        thetas.append(1.0 if constant else ProjectionParameterFunctional("mu", p, axis))
    return LincombOperator(terms, thetas), NumpyMatrixOperator(product)


def run_pymor(operator: Any, product: Any, training: list[Any]) -> Any:
    """pyMOR's surrogate as it stands at the end or at the limit; ``None`` if there is none yet."""
    with patch.object(scm, "weak_greedy", wraps=scm.weak_greedy) as greedy, suppress(OutOfTime):
        signal.alarm(LIMIT)
        scm.construct_scm_functionals(
            operator, training, training[0], atol=1e-3, max_extensions=60, product=product
        )
        signal.alarm(0)
    if not greedy.called:
        return None
    surrogate = greedy.call_args.args[0]
    done = len(surrogate.minimizers)  # the limit may have cut a solve short
    del surrogate.constraint_parameters[done:], surrogate.coercivity_constants[done:]
    return surrogate


def offline(name: str, op: Any, training: np.ndarray) -> Any:
    """Print one row, and return pyMOR's surrogate."""
    ours, seconds = timed(dc.coercivity, op, search="discrete", training_set=training)
    operator, product = to_pymor(op)
    points = [operator.parameters.parse(mu) for mu in training]
    surrogate, theirs = timed(run_pymor, operator, product, points)
    solves, gap = 0, "none"
    if surrogate is not None:
        solves, gap = len(surrogate.minimizers), f"{surrogate.evaluate(points)[0]:.1e}"
    over, report = "over " * (theirs >= LIMIT), ours.report
    left = f"{over}{theirs:.1f} s", solves, gap
    right = f"{seconds:.2f} s", report.num_solves, f"{report.gap:.1e}"
    row(name, *left, *right, f"{over}{theirs / seconds:.0f}")
    return surrogate


def online(name: str, op: Any, training: np.ndarray, surrogate: Any) -> None:
    """Print one table. Our SCM gets as many solves as pyMOR may take."""
    alpha, fresh = dc.coercivity(op), samples.random(op.domain, 2000, 1)
    classic = dc.coercivity(
        op, method="scm", search="discrete", training_set=training, max_solves=61
    )
    parsed = [surrogate.operator.parameters.parse(mu) for mu in fresh[:300]]
    projected = np.tensordot(op.coefficients.batch(fresh), alpha.model.arrays()["projected"], 1)
    reference = microseconds(surrogate.lb_functional, parsed)
    floor = microseconds(lambda m: scipy.linalg.lapack.dsyevr(m, range="I", il=1, iu=1), projected)
    costs = {
        f"pyMOR, {len(surrogate.minimizers)} solves": reference,
        f"LAPACK's lowest eigenpair at dimension {alpha.report.dimension}": floor,
        "`lower(mu)`": microseconds(alpha.lower, fresh),
        "a batch of 2,000, per point": microseconds(alpha.lower, [fresh]) / len(fresh),
    }
    with patch.dict(os.environ, OMP_NUM_THREADS="2"):
        costs["the same on two threads"] = microseconds(alpha.lower, [fresh] * 3) / len(fresh)
    label = f'`lower(mu)`, `method="scm"`, {classic.report.num_solves} solves'
    costs[label] = microseconds(classic.lower, fresh)
    header(f"online, {name}", "time", "pyMOR's time over it", "it over LAPACK's")
    for label, cost in costs.items():
        row(label, f"{cost:.1f} us", f"{reference / cost:.0f}", f"{cost / floor:.2f}")


set_log_levels({"pymor": "ERROR"})
signal.signal(signal.SIGALRM, stop)
warnings.filterwarnings("ignore", module="pymor")
warnings.filterwarnings("ignore", category=dc.ConvergenceWarning)  # classic SCM stops short
with threadpool_limits(1), patch.dict(os.environ, OMP_NUM_THREADS="1"):
    warm_up()
    header("offline", "pyMOR", "solves", "gap", "`coercivity`", "solves", "gap", "ratio of times")
    cases = []
    for name in sys.argv[1:] or COERCIVE:
        op = problem(name, 32).operator()
        training = samples.random(op.domain, 256, 0)
        cases.append((name, op, training, offline(name, op, training)))
    for case in cases:
        if case[0] in ONLINE and case[-1] is not None:
            online(*case)
