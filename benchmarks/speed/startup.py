"""The time that a whole Python process takes, imports and compilation included."""

import os
import random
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
# The number in the cost makes it one that no cache has seen.
_NEW_COST = """
import time, gymnasium as gym, numpy as np, agents
env = gym.make("arm_envs:Arm3Link-v0")
observation, _ = env.reset(seed=0)
agents.ILQR(env).predict(observation)

def level(q, dq, u, hand, target):
    return np.concatenate((hand - target, np.array([np.sin(q.sum())]), {weight!r} * dq))

started = time.perf_counter()
agents.ILQR(env, cost=level).predict(observation)
print(time.perf_counter() - started)
"""


def new_cost_seconds() -> float:
    """From building iLQR with a new cost to its first action, with iLQR itself compiled."""
    program = _NEW_COST.format(weight=random.SystemRandom().uniform(0.01, 0.02))
    return float(subprocess.check_output([sys.executable, "-c", program]))


def process_seconds(program: str, cold: bool = False) -> float:
    with tempfile.TemporaryDirectory() as empty_cache:
        variables = {**os.environ, **({"NUMBA_CACHE_DIR": empty_cache} if cold else {})}
        started = time.perf_counter()
        subprocess.run([sys.executable, "-c", program], env=variables, check=True)
        return time.perf_counter() - started
