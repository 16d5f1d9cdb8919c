import os

from hypothesis import settings

settings.register_profile(
    "seeded", deadline=None, derandomize=True, database=None,
    max_examples=int(os.environ.get("EXAMPLES", 150)),
)  # fmt: skip
settings.load_profile("seeded")
