"""A whole process, from its start to its first step."""

import os
import subprocess
import sys
import tempfile
import time

_PROGRAM = (
    "import gymnasium as g; e = g.make({!r}); e.reset(seed=0); e.step(e.action_space.sample())"
)


def first_step_seconds(env_id: str, cold: bool = False) -> float:
    with tempfile.TemporaryDirectory() as empty_cache:
        variables = {**os.environ, **({"NUMBA_CACHE_DIR": empty_cache} if cold else {})}
        started = time.perf_counter()
        subprocess.run([sys.executable, "-c", _PROGRAM.format(env_id)], env=variables, check=True)
        return time.perf_counter() - started
