"""Playing an agent's episodes, for their scores and for its compute time."""

import contextlib
import dataclasses
import gc
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from arm_envs.task.definition import OVERSPEED
from arm_envs.task.pose import ANGLE_TOLERANCE
from arm_envs.task.simulation import DivergedError
from arm_envs.task.user_task import TaskError
from arm_envs.user_code import unmasked
from benchmarks.common.tasks import TaskSetup

PATHS = 8  # episodes whose motion is kept for the report
_FULL_SWING = 2.0  # of an action, from one limit to the other
SCORES = np.dtype(
    [
        ("seed", np.int64),
        ("success", bool),
        ("final_error", float),  # m. NaN with no target, as are settle_time and rms_error
        ("settle_time", float),  # s
        ("effort", float),
        ("return", float),
        ("diverged", bool),
        ("chatter", float),
        ("rms_error", float),  # m
        ("touched", bool),
        ("steps", np.int64),
        ("final_angle", float),  # rad. NaN unless the target is a pose
        ("overspeed", bool),
        ("peak_speed", float),  # the largest share of a joint's speed limit. NaN with no limit
        # A new score goes last: these are the columns of episodes.csv.
    ]
)
# The statistics that a result holds, each computed from the scores of many episodes.
SUMMARIES: dict[str, Callable[[np.ndarray], Any]] = {
    "success_rate": lambda scores: scores["success"].mean(),
    "final_error_median": lambda scores: np.median(scores["final_error"]),
    "settle_time_mean": lambda scores: scores["settle_time"].mean(),
    "effort_mean": lambda scores: scores["effort"].mean(),
    "return_mean": lambda scores: scores["return"].mean(),
    "chatter_mean": lambda scores: scores["chatter"].mean(),
    "rms_error_mean": lambda scores: scores["rms_error"].mean(),
    "touch_rate": lambda scores: scores["touched"].mean(),
    "stuck_rate": lambda scores: np.mean(
        ~(scores["success"] | scores["touched"] | scores["overspeed"])
    ),
    "steps_mean": lambda scores: scores["steps"].mean(),
    "final_angle_median": lambda scores: np.median(scores["final_angle"]),
    "overspeed_rate": lambda scores: scores["overspeed"].mean(),
    "peak_speed_max": lambda scores: scores["peak_speed"].max(),
}
_WARM_UP_STEPS = 5


@dataclasses.dataclass(frozen=True)
class Played:
    """A batch of episodes. The motions are NaN once an episode has ended or diverged."""

    scores: np.ndarray  # SCORES, one for each episode
    distances: np.ndarray  # (steps, episodes), to the target; NaN if the task has none
    paths: np.ndarray  # (up to PATHS, steps + 1, d), of the hand
    targets: np.ndarray  # (up to PATHS, d); NaN if the task has none
    angles: np.ndarray  # (up to PATHS, steps + 1, n)
    actions: np.ndarray  # (up to PATHS, steps, n): the torques, as shares of their limits
    scenery: list[dict[str, Any]]  # up to PATHS: each one's `path` or `circles`, if it has any


def play(task: TaskSetup, agent: Any, seed: int, episodes: int) -> Played:
    """Play the episodes with the seeds from `seed` on, as one batch.

    An episode that terminates early is scored up to there. One that diverges fails, and from that
    step on gets the worst scores: the greatest distance and angle from the target, full effort and
    chatter, a touch, overspeed, and the task's `worst_reward`, or if that is unknown its own lowest
    reward so far.
    """
    env = task.make_vec(episodes)
    steps = task.steps
    worst_reward = task.definition.worst_reward
    observations = task.reset(env, seed)
    state = None
    starts = np.ones(episodes, bool)
    distances = np.full((steps, episodes), np.nan)
    poses = [env.q[:PATHS]]
    scenery = [task.definition.scenery(env.simulation, row) for row in range(len(poses[0]))]
    scores = np.zeros(episodes, SCORES)
    lowest_reward = np.full(episodes, np.inf)
    diverged = np.zeros((steps, episodes), bool)  # in that step or before
    commands = np.zeros((steps, episodes, task.arm.n_links))
    running = np.ones(episodes, bool)
    ended = np.zeros(episodes, bool)
    aligned = np.ones((steps, episodes), bool)  # with the target's orientation, if it has one
    scores["settle_time"] = scores["final_angle"] = scores["peak_speed"] = np.nan
    for step in range(steps):
        actions, state = ask(agent, env, observations, state, starts)
        outcome, halted = step_and_halt_diverged(env.step, env, actions)
        observations, rewards, terminated, truncated, info = outcome
        # The environment restarts a row in the step after its end. What follows is not scored.
        starts = ended
        ended = terminated | truncated
        diverged[step:, halted] |= running[halted]
        lost = diverged[step]
        commands[step] = clipped = env.simulation.torque_shares(actions)
        efforts = np.mean(clipped**2, axis=1, dtype=float)
        lowest_reward = np.minimum(lowest_reward, rewards)
        rewards = np.where(lost, lowest_reward if worst_reward is None else worst_reward, rewards)
        scores["steps"] += running
        scores["return"] += running * rewards
        scores["effort"] += running * np.where(lost, 1.0, efforts)
        scores["success"] = np.where(running, info["is_success"] & ~lost, scores["success"])
        if task.has_target:
            farthest = _farthest(task, env.target) if lost.any() else 0.0
            now = np.where(lost, farthest, info["distance"])
            distances[step] = np.where(running, now, np.nan)
        if "cost" in info:
            scores["touched"] |= running & (lost | (info["cost"] > 0))
        if "angle" in info:
            np.copyto(scores["final_angle"], np.where(lost, np.pi, info["angle"]), where=running)
            aligned[step] = scores["final_angle"] <= ANGLE_TOLERANCE
        if OVERSPEED in info:
            scores["overspeed"] |= running & (lost | (info[OVERSPEED] > 0))
            shares = running * np.abs(env.dq / task.arm.speed_limit).max(axis=1)
            scores["peak_speed"] = np.fmax(scores["peak_speed"], shares)
        poses.append(env.q[:PATHS])
        running &= ~ended
        if not running.any():
            break

    lengths = scores["steps"]
    driven = task.arm.max_torque > 0
    played = np.arange(steps)[:, None] < lengths
    scores["seed"] = seed + np.arange(episodes)
    scores["diverged"] = diverged[-1]
    distances = np.where(played, distances, distances[lengths - 1, np.arange(episodes)])
    scores["final_error"] = distances[-1]
    scores["rms_error"] = np.sqrt(np.mean(distances**2, axis=0, where=played))
    if task.has_target:
        within = aligned & (distances <= env.tolerance)
        scores["settle_time"] = task.dt * settle_steps(within, scores["success"])
    scores["effort"] /= lengths
    changes = np.abs(np.diff(commands, axis=0)).sum(axis=2) / max(driven.sum(), 1)
    changes = np.where(diverged[1:], _FULL_SWING, changes)
    scores["chatter"] = changes.sum(axis=0, where=played[1:]) / np.maximum(lengths - 1, 1)

    angles = np.stack(poses + poses[-1:] * (steps + 1 - len(poses)), axis=1)
    paths = task.arm.hand(angles)
    kept = commands[:, :PATHS].swapaxes(0, 1).copy()
    hidden = (diverged | ~played).T[:PATHS]
    paths[:, 1:][hidden] = angles[:, 1:][hidden] = kept[hidden] = np.nan
    targets = env.target[:PATHS] if task.has_target else np.full_like(paths[:, 0], np.nan)
    return Played(scores, distances, paths, targets, angles, kept, scenery)


def _farthest(task: TaskSetup, targets: np.ndarray) -> np.ndarray:
    base = task.arm.joints(np.zeros(task.arm.n_links))[0]
    return np.asarray(task.arm.reach + np.hypot.reduce(targets - base, axis=1))


def ask(agent: Any, env: Any, observations: Any, state: Any, starts: np.ndarray) -> tuple[Any, Any]:
    """The agent's actions for a step of the vector `env`, and its next state."""
    try:
        actions, state = agent.predict(
            observations, state=state, episode_start=starts, deterministic=True
        )
    except (ValueError, IndexError) as error:
        if isinstance(error, TaskError) or state is not None or not starts.all():
            raise
        shape = getattr(observations, "shape", "a dict of arrays")
        raise ValueError(f"{error} (predict gets a batch of observations, here {shape})") from error
    if np.shape(actions) != env.action_space.shape:
        raise ValueError(
            f"predict gets a batch of {env.num_envs} observations, and must return actions of "
            f"shape {env.action_space.shape}; got {np.shape(actions)}"
        )
    return actions, state


def attempt(work: Callable[..., Any], *arguments: Any) -> Any:
    """The result, or a text that says why the agent failed. An error in the task is raised."""
    try:
        with unmasked():
            return work(*arguments)
    except TaskError:
        raise
    except (Exception, SystemExit) as error:
        return " ".join(f"{type(error).__name__}: {error}".split())


def settle_steps(within: np.ndarray, success: np.ndarray) -> np.ndarray:
    """The step from which the hand stays `within` tolerance. A failure gets the last."""
    steps_held = np.cumprod(within[::-1], axis=0).sum(axis=0)
    return np.where(success, len(within) - steps_held + 1, len(within))


def summarize(scores: np.ndarray) -> dict[str, Any]:
    """Each of `SUMMARIES`. One that the task does not have is None."""
    values = {name: float(of(scores)) for name, of in SUMMARIES.items()}
    return {name: None if np.isnan(value) else value for name, value in values.items()}


def step_and_halt_diverged(
    step: Callable[[Any], Any], env: Any, actions: Any
) -> tuple[Any, list[int]]:
    """`step(actions)`, and the rows of the vector `env` that had to be halted for it to succeed.

    An undamped arm under wild torques spins up until it cannot be simulated. Only that episode has
    failed, so a benchmark or a training run has to go on.
    """
    halted: list[int] = []
    while True:
        try:
            return step(actions), halted
        except DivergedError as error:
            if error.row in halted:
                raise
            halted.append(error.row)
            actions = np.array(actions)
            actions[error.row] = env.simulation.halt(error.row)


@contextlib.contextmanager
def no_collection() -> Iterator[None]:
    """Turn off the garbage collector, whose pauses depend on the program and not the agent."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def time_calls(task: TaskSetup, agent: Any, seed: int, episodes: int) -> np.ndarray:
    """Seconds for each `predict` on one observation, after a warm-up. First calls count too."""
    env = task.make()
    _episode(task, env, agent, seed, _WARM_UP_STEPS)
    with no_collection():
        times = [_episode(task, env, agent, seed + i, task.steps) for i in range(episodes)]
    return np.concatenate(times)


def _episode(task: TaskSetup, env: Any, agent: Any, seed: int, steps: int) -> list[float]:
    observation = task.reset(env, seed)
    state = None
    times = []
    for step in range(steps):
        starts = np.array([step == 0])
        started = time.perf_counter()
        answer = agent.predict(observation, state=state, episode_start=starts, deterministic=True)
        times.append(time.perf_counter() - started)
        if isinstance(answer, np.ndarray) or answer is None:
            raise ValueError(f"predict must return the pair (action, state); got {answer!r}")
        action, state = answer
        try:
            observation, _, terminated, truncated, _ = env.step(action)
        except DivergedError:
            break
        if terminated or truncated:
            break
    return times
