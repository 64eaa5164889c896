"""The stopwatch, and the cases that time arm-envs through its public interface."""

import functools
import os
import random
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterable
from statistics import fmean
from typing import Any

import gymnasium as gym
import numpy as np
from scipy.spatial.transform import Rotation

import agents
import arm_envs
from arm_envs import PANDA, THREE_LINK, Box, Cylinder, Scene
from arm_envs.mechanics import servo
from arm_envs.mechanics.serial_arm import SerialArm
from benchmarks.common.scoring.episodes import time_calls
from benchmarks.common.tasks import choose_task

Case = Callable[[], float]  # does some work, and returns the seconds for each unit of it
ENV = "Arm3Link-v0"
OBSTACLES_ENV = "Arm3LinkObstacles-v0"
ROBOT_ENV = "ArmPanda-v0"
SHELVES = 50
PLAN_STEPS = 50
PLAN_ITERATIONS = 10
PLAN_STARTS = {  # by the number of joints
    3: {"q": [-1.0, 0.5, 0.5], "target": [0.1, 0.5]},
    7: {"q": [0.5, -0.3, 0.4, -2.0, -0.5, 1.8, 0.3], "target": [0.3, -0.3, 0.6]},
}
BATCH_ROWS = 4096
TRAINING_ROWS = 256
OBSTACLE_EPISODES = 10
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


def repeated(call: Callable[..., object], *arguments: Iterable[object], units: float = 1) -> Case:
    """A case that maps `call` over the arguments, and counts `units` for each call."""
    listed = list(zip(*arguments, strict=True))

    def case() -> float:
        started = time.perf_counter()
        for each in listed:
            call(*each)
        return (time.perf_counter() - started) / len(listed) / units

    return case


def random_actions(space: gym.Space, count: int) -> list[np.ndarray]:
    space.seed(0)
    return [space.sample() for _ in range(count)]


def single_steps(env_id: str, **options: Any) -> Case:
    """`step` through `gym.make`, with random actions. The resets between episodes are not timed."""
    env: Any = gym.make(env_id, **options)
    episode = repeated(env.step, random_actions(env.action_space, env.spec.max_episode_steps))

    return _mean_over(env, 20, episode)


def _mean_over(env: gym.Env, episodes: int, episode: Case) -> Case:
    def after_reset(seed: int) -> float:
        env.reset(seed=seed)
        return episode()

    return lambda: fmean(map(after_reset, range(episodes)))


def vector_steps(env_id: str, rows: int, **options: Any) -> Case:
    """Whole episodes with their resets. The time is divided among the steps that move an arm."""
    env: Any = gym.make_vec(env_id, rows, **options)
    env.reset(seed=0)
    steps = env.spec.max_episode_steps
    count = (steps + 1) * max(1, min(10, 4096 // rows))
    # A few torques over and over would drive every joint onto a limit, and keep it there.
    actions = random_actions(env.action_space, steps if env.arm.has_stops else 8)
    chosen = (actions[i % len(actions)] for i in range(count))
    return repeated(env.step, chosen, units=rows * steps / (steps + 1))


def _draw_throw(arm: arm_envs.Arm, rng: np.random.Generator) -> dict[str, np.ndarray]:
    return {"goal": np.r_[rng.uniform(0.2, 0.4, 2), rng.uniform(-1, 1, 2)]}


def _throw_cost(s: Any) -> np.ndarray:
    due = 1.0 if s.step == 40 else 0.0
    return np.concatenate(
        (due * (s.hand - s.goal[:2]), 0.1 * due * (s.hand_velocity - s.goal[2:]), 1e-4 * s.u)
    )


def _has_thrown(s: Any) -> Any:
    return (
        np.linalg.norm(s.hand - s.goal[:2]) < 0.02
        and np.linalg.norm(s.hand_velocity - s.goal[2:]) < 0.2
    )


# A user's task: at step 40, the hand must pass through a point with a given velocity.
THROW = arm_envs.Task(draw=_draw_throw, cost=_throw_cost, success=_has_thrown, steps=40)


def calls(function: Callable[..., object], arm: SerialArm, count: int, is_batch: bool) -> Case:
    """`function` on the first `count` of a random q, q̇ and u, or on a batch of each."""
    rows = BATCH_ROWS if is_batch else 1
    values = np.random.default_rng(0).uniform(-1, 1, (count, rows, arm.n_links))
    if arm.has_stops:
        values[0] = arm.home + 0.5 * values[0]
    given = [[each] * 10 if is_batch else [each[0]] * 2000 for each in values]
    return repeated(function, *given, units=rows)


def predictions(
    name: str,
    env_id: str,
    statistic: Callable[[np.ndarray], Any] = np.mean,
    episodes: int = 5,
    scenario: str = "nominal",
    **options: Any,
) -> Case:
    """A statistic of the times of `predict`, over episodes that are the same in every round."""
    task = choose_task(env_id, None).under(scenario)
    agent = agents.load(name, task.make(), **options)
    return lambda: statistic(time_calls(task, agent, 0, episodes))


def _plan_into_a_shelf(seed: int, to_angles: bool) -> Case:
    """`RRT.plan` to a pose between two cans, at a random bearing; or to the angles for that."""
    rng = np.random.default_rng(seed)
    turn = Rotation.from_rotvec([0, 0, rng.uniform(-2, 2)])
    board = rng.uniform(0.3, 0.5)
    side = rng.uniform(-0.2, 0.2)
    upright = tuple(np.roll(turn.as_quat(), 1))

    def at(x: float, y: float, z: float) -> Any:
        return turn.apply([x, y, board + z])

    boards = [Box((0.3, 0.9, 0.02), at(0.72, 0, z), upright) for z in (0, 0.32)]
    walls = [Box((0.3, 0.02, 0.32), at(0.72, y, 0.16), upright) for y in (-0.45, 0.45)]
    cans = [Cylinder(0.03, 0.14, at(0.62, side + y, 0.08)) for y in (-0.15, 0.15)]
    env = gym.make("ArmPose-v0", scene=Scene(0.0, [*boards, *walls, *cans]))
    forward = np.roll((turn * Rotation.from_quat([1, 0, 1, 0])).as_quat(), 1)
    start = {"q": PANDA.home, "target": at(0.68, side, 0.15), "orientation": forward}
    plan = functools.partial(agents.RRT(env).plan, env.reset(options=start)[0])
    return repeated(plan, [plan().points[-1] if to_angles else None])


def plans(to_angles: bool, statistic: Callable[[list[float]], Any]) -> Case:
    cases = [_plan_into_a_shelf(seed, to_angles) for seed in range(SHELVES)]
    return lambda: statistic([case() for case in cases])


def driver_ticks(env_id: str, action: str, between: bool) -> Case:
    """A call with adaptive OSC's in it, or one `between` those, in episodes under `hardware`."""
    task = choose_task(env_id, None, action=action).under("hardware")
    env = task.make().unwrapped
    agent = agents.OSC(env, adaptive=True)
    period = env.dt / (1 + between)
    driver = agents.Driver(agent, env, period=period, robot_adds_gravity=False)

    def episode() -> float:
        total = 0.0
        driver.reset()
        for step in range(task.steps):
            for later in (0.0, period) if between else (0.0,):
                reading = step * env.dt + later, env.q + later * env.dq, env.target, env.dq
                started = time.perf_counter()
                command = driver.step(*reading)
            total += time.perf_counter() - started
            env.step(servo.actions(task.definition, command))
        return total / task.steps

    return _mean_over(env, 5, episode)


among_obstacles = functools.partial(predictions, env_id=OBSTACLES_ENV, episodes=OBSTACLE_EPISODES)


def shield_overhead() -> Case:
    shielded = among_obstacles("pd:shield")
    bare = among_obstacles("pd")
    return lambda: shielded() - bare()


def batch_predictions(name: str) -> Case:
    """The time of `predict` per row, on a batch that is ten steps into its episodes."""
    env = gym.make_vec(ENV, BATCH_ROWS)
    agent = agents.load(name, env)
    observations = env.reset(seed=0)[0]
    state = None
    for _ in range(10):
        actions, state = agent.predict(observations, state)
        observations = env.step(actions)[0]
    return repeated(agent.predict, [observations] * 3, [state] * 3, units=BATCH_ROWS)


def torch_steps() -> Case:
    """A step and its gradients by q, q̇ and u, in float32."""
    import torch

    given = np.random.default_rng(0).uniform(-1, 1, (3, TRAINING_ROWS, 3))
    inputs = [torch.tensor(each, dtype=torch.float32, requires_grad=True) for each in given]
    ones = [torch.ones_like(inputs[0])] * 2
    step = functools.partial(arm_envs.torch.step, THREE_LINK, *inputs)
    return repeated(lambda _: torch.autograd.grad(step(), inputs, ones), range(50))


def sb3_steps() -> Case:
    from arm_envs.sb3 import ArmVecEnv

    env = ArmVecEnv(ENV, TRAINING_ROWS, seed=0)
    env.reset()
    return repeated(env.step, random_actions(env.env.action_space, 10) * 100, units=TRAINING_ROWS)


def ilqr_iterations(arm: SerialArm) -> Case:
    """The difference between a short and a longer solve, neither of which has converged."""
    env = gym.make("ArmReach-v0", arm=arm)
    observation, _ = env.reset(options=PLAN_STARTS[arm.n_links])
    agent = agents.ILQR(env, horizon=PLAN_STEPS, starts=1, start_iterations=1, tolerance=0.0)
    count = 60 // arm.n_links
    short = repeated(agent.plan, [observation] * count, [1] * count)
    long = repeated(agent.plan, [observation] * count, [1 + PLAN_ITERATIONS] * count)
    return lambda: (long() - short()) / PLAN_ITERATIONS


def peak_bytes(rows: int) -> int:
    """The most that is allocated at once to make, reset and step a batch, the actions included."""
    tracemalloc.start()
    try:
        env = gym.make_vec(ENV, rows)
        latest: Any = env.reset(seed=0)
        for _ in range(3):
            latest = env.step(np.zeros((rows, 3), np.float32))
        del latest
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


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
