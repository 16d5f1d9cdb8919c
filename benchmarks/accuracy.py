"""Solves and gaps with default options, and the bounds against dense LAPACK. Run in serial.

The arguments are names of ``CASES``; "elastic-9" is slow, and runs only when named.
"""

import sys
from pathlib import Path

import numpy as np
from problems import COERCIVE, problem

import dolfinx_coercivity as dc
from dolfinx_coercivity.parameters import samples

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import oracles

CASES = {name: (name, 2, 1e-3) for name in COERCIVE} | {"elastic-9": ("elastic", 3, 1e-1)}

print("| problem | rtol | solves | dimension | offline | largest gap on 10^5 fresh points |")
print("| --- | --- | --- | --- | --- | --- |")
for label in sys.argv[1:] or COERCIVE:
    name, blocks, rtol = CASES[label]
    case = problem(name, 32 if blocks == 2 else 33, blocks=blocks)
    alpha = dc.coercivity(case.operator(), rtol=rtol, max_solves=180)
    points = np.vstack([samples.corners(alpha.domain, 16), samples.random(alpha.domain, 10**5, 7)])
    lower, upper = alpha.bounds(points)
    report, gap = alpha.report, ((upper - lower) / upper).max()
    print(
        f"| {label} | {rtol:g} | {report.num_solves} | {report.dimension} "
        f"| {report.timings['total']:.1f} s | {gap:.2e} |",
        flush=True,
    )
    checked = points[: 200 if blocks == 2 else 30]
    oracles.assert_encloses(alpha, checked, oracles.coercivity(case, checked))
