"""Bad input, files, checkpoints and resources."""

import json
import os
import pickle
import sys
import zipfile

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
import threadpoolctl
from launch import ROOT, run
from petsc4py import PETSc
from problems import random_symmetric

import dolfinx_coercivity as dc

from_matrices = dc.AffineOperator.from_matrices
COMM, TERMS, THETA, DOMAIN = MPI.COMM_WORLD, random_symmetric(50, 2), [1, "mu[0]"], [(-1, 2)]
LAST = COMM.rank == COMM.size - 1


@pytest.fixture
def op():
    return from_matrices([sp.csr_array(term) for term in TERMS], THETA, DOMAIN)


@pytest.mark.parallel
def test_refusals_reach_every_rank(op):
    def fails_on_one_rank(mu):
        return [1, 1 / (0 if LAST else 1)]

    solve, holed = dc.smallest_eigenvalue, TERMS[0].copy()
    holed[-1, -1] = np.nan
    for message, call in {
        "one size": lambda: from_matrices([np.eye(2), np.eye(3)], THETA, DOMAIN),
        "NaN": lambda: from_matrices([holed], [1], DOMAIN),
        "entries for": lambda: from_matrices(TERMS, [1], DOMAIN),
        "theta failed": lambda: from_matrices(TERMS, fails_on_one_rank, DOMAIN),
        "theta is NaN": lambda: solve(from_matrices(TERMS, [1, "sqrt(mu[0])"], DOMAIN)),
        "not Hermitian": lambda: solve(from_matrices([np.triu(TERMS[0])], [1], DOMAIN)),
        "positive definite": lambda: solve(
            from_matrices(TERMS, THETA, DOMAIN, inner_product=TERMS[0])
        ),
        "Try: rtol": lambda: solve(op, rtoll=1),
        "rtol must": lambda: solve(op, rtol=-1 if LAST else 0.1),
        "both 0": lambda: solve(op, rtol=0),
        "search must": lambda: solve(op, search="grid"),
        "shape": lambda: solve(op, initial_points=[[1, 2]]),
        "finite": lambda: dc.exact_coercivity(op, np.nan),
    }.items():
        with pytest.raises(dc.CoercivityError, match=message):
            call()
    if COMM.size > 1:
        with pytest.raises(dc.CoercivityError, match="disagree on seed"):
            solve(op, seed=COMM.rank)
        with pytest.raises(dc.CoercivityError, match="disagree on matrices"):
            from_matrices([TERMS[0] + COMM.rank], [1], DOMAIN)


@pytest.mark.parallel
def test_checkpoint_resumes_without_solving_again(op, tmp_path):
    path = COMM.bcast(tmp_path / "run.npz")

    def interrupt(step):
        if step.num_solves == 3 and LAST:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        dc.smallest_eigenvalue(op, checkpoint=path, callback=interrupt)
    early, parts = dc.load(path), path.with_name("run.npz.solves")
    stored = {part: part.read_bytes() for part in parts.iterdir()}
    COMM.barrier()
    result = dc.smallest_eigenvalue(op, checkpoint=path)
    assert result.report.converged and not early.report.converged
    assert np.array_equal(result.report.points[:3], early.report.points)
    assert len(stored) == 4 * COMM.size and all(p.read_bytes() == b for p, b in stored.items())
    for other in (
        from_matrices(TERMS[::-1], THETA, DOMAIN),
        from_matrices(TERMS, [2, "mu[0]"], DOMAIN),
    ):
        with pytest.raises(dc.CoercivityError, match="different problem"):
            dc.smallest_eigenvalue(other, checkpoint=path)


def test_checkpoint_survives_a_kill_and_another_number_of_ranks(tmp_path):
    code = """if True:
        import os, sys, problems, dolfinx_coercivity as dc
        def stop(step):
            if step.num_solves == int(sys.argv[1]):
                os.kill(os.getpid(), 9)
        op = problems.problem("elastic", 6).operator()
        dc.coercivity(op, rtol=0.02, checkpoint="run.npz", callback=stop)"""
    where = {"cwd": tmp_path, "PYTHONPATH": str(ROOT / "benchmarks")}
    assert run(sys.executable, "-c", code, 4, check=False, **where).returncode == -9
    early = dc.load(tmp_path / "run.npz").report
    run(sys.executable, "-c", code, 0, ranks=2, **where)
    late = dc.load(tmp_path / "run.npz").report
    assert late.converged and np.array_equal(late.points[:4], early.points)


@pytest.mark.parallel
def test_settings_are_left_as_found(op):
    before = PETSc.Options().getAll(), threadpoolctl.threadpool_info()
    during = []
    dc.smallest_eigenvalue(
        op, petsc_options={"mat_mumps_icntl_14": 80},
        callback=lambda _: during.extend(p["num_threads"] for p in threadpoolctl.threadpool_info()),
    )  # fmt: skip
    assert max(during) <= max(1, os.cpu_count() // COMM.size)
    assert (PETSc.Options().getAll(), threadpoolctl.threadpool_info()) == before


def test_opaque_theta_must_be_given_again(tmp_path):
    def theta(mu):
        return [1, np.tanh(mu[0])]

    result = dc.smallest_eigenvalue(from_matrices(TERMS, theta, DOMAIN))
    result.save(path := tmp_path / "a.npz")
    assert dc.load(path, theta=theta).bounds(0.3) == result.bounds(0.3)
    for wrong, message in [(None, "callable theta"), (lambda mu: [1, mu[0]], "not the one")]:
        with pytest.raises(dc.CoercivityError, match=message):
            dc.load(path, theta=wrong)


def test_bad_files_are_refused(op, tmp_path):
    result = dc.smallest_eigenvalue(op)
    assert pickle.loads(pickle.dumps(result)).bounds(0.3) == result.bounds(0.3)
    result.save(path := tmp_path / "a.npz")
    content, arrays = path.read_bytes(), dict(np.load(path))
    header = json.loads(arrays["header"].tobytes())

    def rewrite(changes, **replaced):
        text = np.frombuffer(json.dumps(header | changes).encode(), np.uint8)
        np.savez(path, **(arrays | replaced | {"header": text}))

    def claim_terabytes():
        rewrite({})
        with zipfile.ZipFile(path, "a") as archive, archive.open("big.npy", "w") as member:
            claim = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
            np.lib.format.write_array_header_1_0(member, claim)

    for message, damage in {
        "cut short": lambda: path.write_bytes(content[:-100]),
        "not saved by": lambda: np.savez(path, x=np.ones(3)),
        "Upgrade": lambda: rewrite({"version": 99}),
        "not allowed": lambda: rewrite({"theta": {"expressions": [["open('x')", "0"]] * 2}}),
        "do not fit": lambda: rewrite({}, **{"model.residual_factor": np.ones(3)}),
        "claims the shape": claim_terabytes,
        "Could not open": path.unlink,
    }.items():
        damage()
        with pytest.raises(dc.CoercivityError, match=message):
            dc.load(path)


@pytest.mark.parametrize("method", ["subspace", "scm"])
def test_files_of_format_1_open(method):
    """They hold the smallest eigenvalue of [[1, mu], [mu, -1]] on [-1, 2], to rtol 1e-3."""
    mu = np.linspace(-1, 2, 50)
    lower, upper = dc.load(ROOT / "tests" / "data" / f"format-1-{method}.npz").bounds(mu)
    exact = -np.hypot(1, mu)
    assert (lower <= exact).all() and (exact <= upper).all()
    assert (upper - lower <= -1.1e-3 * exact).all()
