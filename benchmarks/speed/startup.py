"""Whole processes, from their start to their end."""

import os
import subprocess
import sys
import tempfile
import time

FIRST_STEP = (
    "import gymnasium as g; e = g.make({!r}); e.reset(seed=0); e.step(e.action_space.sample())"
)
LQR_EPISODE = """
import gymnasium as gym, agents
env = gym.make("arm_envs:Arm3Link-v0")
agent, (observation, _) = agents.LQR(env), env.reset(seed=0)
for _ in range(100):
    observation = env.step(agent.predict(observation)[0])[0]
"""


def process_seconds(program: str, cold: bool = False) -> float:
    with tempfile.TemporaryDirectory() as empty_cache:
        variables = {**os.environ, **({"NUMBA_CACHE_DIR": empty_cache} if cold else {})}
        started = time.perf_counter()
        subprocess.run([sys.executable, "-c", program], env=variables, check=True)
        return time.perf_counter() - started
