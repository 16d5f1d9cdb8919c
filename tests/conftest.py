import os
from pathlib import Path

from hypothesis import settings

# FFCx gives up after waiting ten seconds for another process, so each worker has its own cache.
if worker := os.environ.get("PYTEST_XDIST_WORKER"):
    os.environ["XDG_CACHE_HOME"] = str(Path(__file__).parents[1] / ".pytest_cache" / worker)

settings.register_profile(
    "seeded", deadline=None, derandomize=True, database=None,
    max_examples=int(os.environ.get("EXAMPLES", 150)),
)  # fmt: skip
settings.load_profile("seeded")
