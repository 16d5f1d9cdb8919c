"""The cost of a query on a coarse and a fine mesh, and of starting up. Run in serial.

The argument is the fine mesh's number of cells per side, by default 512.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from problems import problem
from timing import header, microseconds, row, timed, warm_up

import dolfinx_coercivity as dc
from dolfinx_coercivity.parameters import samples

PROGRAM = "import dolfinx_coercivity as dc; dc.load('alpha.npz').lower([0.2, 0.5, 0.9, 0.3])"


def start_up(folder: str) -> float:
    """The seconds of a whole process that imports, loads and queries.

    Its caches, of machine code and of Python's bytecode, are in the folder.
    """
    env = {**os.environ, "NUMBA_CACHE_DIR": folder, "PYTHONPYCACHEPREFIX": folder}
    env.pop("PYTHONDONTWRITEBYTECODE", None)
    command = [sys.executable, "-c", PROGRAM]
    return timed(subprocess.run, command, cwd=folder, env=env, check=True)[1]


warm_up()
with tempfile.TemporaryDirectory() as folder:
    header("thermal-l2, N", "unknowns", "offline", "solves", "dimension", "file", "`lower(mu)`")
    for n in (32, int(sys.argv[1]) if sys.argv[1:] else 512):
        op = problem("thermal-l2", n).operator()
        alpha, seconds = timed(dc.coercivity, op)
        alpha.save(path := Path(folder) / "alpha.npz")
        cost, report = microseconds(alpha.lower, samples.random(op.domain, 5000, 1)), alpha.report
        sizes = report.num_solves, report.dimension, f"{path.stat().st_size / 1000:.0f} kB"
        row(n, f"{op.size:,}", f"{seconds:.1f} s", *sizes, f"{cost:.1f} us")

    header("a new process: import, load and one query", "time")
    row("empty cache, so it compiles", f"{start_up(folder):.1f} s")
    row("warm cache, median of 5", f"{sorted(start_up(folder) for _ in range(5))[2]:.2f} s")
