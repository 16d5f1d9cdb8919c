"""Solves and gaps with default options, and the bounds against dense LAPACK. Run in serial."""

import argparse
import sys
from pathlib import Path

import numpy as np
from problems import COERCIVE, problem
from timing import header, row, timed, warm_up

import dolfinx_coercivity as dc
from dolfinx_coercivity.parameters import samples

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import oracles

CASES = {name: (name, 32, 2, 1e-3) for name in COERCIVE} | {"elastic-9": ("elastic", 33, 3, 1e-1)}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("cases", nargs="*", help=f"some of {', '.join(CASES)}; by default all")
parser.add_argument("--dense", type=int, default=10, help="how many points LAPACK checks")
arguments = parser.parse_args()

warm_up()
header("problem", "rtol", "solves", "dimension", "offline", "largest gap on 10^5 fresh points")
for label in arguments.cases or CASES:
    name, n, blocks, rtol = CASES[label]
    case = problem(name, n, blocks=blocks)
    alpha, seconds = timed(dc.coercivity, case.operator(), rtol=rtol)
    points = np.vstack([samples.corners(alpha.domain), samples.random(alpha.domain, 10**5, 7)])
    lower, upper = alpha.bounds(points)
    report, gaps = alpha.report, (upper - lower) / upper
    solves = report.num_solves if report.converged else f"{report.num_solves}, NOT converged"
    row(label, f"{rtol:g}", solves, report.dimension, f"{seconds:.1f} s", f"{gaps.max():.2e}")
    checked = points[np.argsort(gaps)[np.linspace(0, len(gaps) - 1, arguments.dense, dtype=int)]]
    oracles.assert_encloses(alpha, checked, oracles.coercivity(case, checked))
