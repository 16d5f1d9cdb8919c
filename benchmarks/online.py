"""The cost of a query on a coarse and a fine mesh, and of starting up. Run in serial.

The argument is the fine mesh's number of cells per side, by default 512.
"""

import itertools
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
    path, fine, runs = Path(folder) / "alpha.npz", int(sys.argv[1]) if sys.argv[1:] else 512, []
    for name, n in itertools.product(("elastic", "thermal-l2"), (32, fine)):
        op = problem(name, n).operator()
        alpha, seconds = timed(dc.coercivity, op)
        alpha.save(path)
        sizes = alpha.report.dimension, f"{path.stat().st_size / 1000:.0f} kB"
        runs.append((dc.load(path), name, n, f"{op.size:,}", f"{seconds:.1f} s", *sizes))

    # The queries are timed together, since a machine's speed may drift during the runs.
    header("problem", "N", "unknowns", "offline", "dimension", "file", "`lower(mu)`")
    for alpha, *cells in runs:
        row(*cells, f"{microseconds(alpha.lower, samples.random(alpha.domain, 5000, 1)):.1f} us")

    header("a new process: import, load and one query", "time")
    row("empty cache, so it compiles", f"{start_up(folder):.1f} s")
    row("warm cache, median of 5", f"{sorted(start_up(folder) for _ in range(5))[2]:.2f} s")
