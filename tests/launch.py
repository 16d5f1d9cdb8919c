"""Starting other processes from a test."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def run(*command, cwd=ROOT, ranks=1, check=True, **extra):
    launcher = [Path(sys.executable).with_name("mpiexec"), "-n", ranks] if ranks > 1 else []
    env = {**os.environ, "MPIEXEC_TIMEOUT": "400", "MPLBACKEND": "Agg", **extra}
    if ranks > os.cpu_count():  # MPICH spins while it waits
        env["MPIR_CVAR_ENABLE_HEAVY_YIELD"] = "1"
    done = subprocess.run(
        list(map(str, [*launcher, *command])),
        cwd=cwd, env=env, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=420,
    )  # fmt: skip
    assert not (check and done.returncode), done.stdout[-6000:] + done.stderr[-3000:]
    return done
