"""Playing an agent's episodes, for their scores and for its compute time."""

import contextlib
import functools
import gc
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from agents.specs import NamedAgent
from arm_envs.task.definition import OVERSPEED
from arm_envs.task.pose import ANGLE_TOLERANCE
from arm_envs.task.simulation import DivergedError
from arm_envs.task.user_task import TaskError
from arm_envs.user_code import unmasked
from benchmarks.common.tasks import TaskSetup
from benchmarks.common.workers import Job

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


class Trace(NamedTuple):
    """A batch of episodes, as arrays of (steps, episodes, ...). The first five start at the reset.

    The environment restarts a row after its episode's end, so only `lengths` of its steps count.
    """

    observations: Any
    infos: dict[str, np.ndarray]
    q: np.ndarray
    dq: np.ndarray
    targets: np.ndarray  # NaN if the task has none
    torques: np.ndarray  # as shares of their limits
    rewards: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray
    halted: np.ndarray  # the arm diverged in this step, and was stopped
    lengths: np.ndarray  # (episodes,)
    scenery: list[dict[str, Any]]  # of up to PATHS: each one's `path` or `circles`, if it has any


class Played(NamedTuple):
    """A batch of episodes. The motions are NaN once an episode has ended or diverged."""

    scores: np.ndarray  # SCORES, one for each episode
    distances: np.ndarray  # (steps, episodes), to the target; NaN if the task has none
    paths: np.ndarray  # (up to PATHS, steps + 1, d), of the hand
    targets: np.ndarray  # (up to PATHS, d); NaN if the task has none
    angles: np.ndarray  # (up to PATHS, steps + 1, n)
    actions: np.ndarray  # (up to PATHS, steps, n): the torques, as shares of their limits
    scenery: list[dict[str, Any]]


def roll_out(task: TaskSetup, act: Callable[..., Any], seed: int, episodes: int) -> Trace:
    """Play the episodes with the seeds from `seed` on. `act` is like `ask` for one agent."""
    env = task.make_vec(episodes)
    observations, info = task.reset(env, seed)
    scenery = [task.definition.scenery(env.simulation, row) for row in range(episodes)[:PATHS]]
    nowhere = np.full((episodes, task.arm.dimensions), np.nan)
    states = []
    steps: list[tuple[np.ndarray, ...]] = []
    state = None
    starts = np.ones(episodes, bool)
    ended = np.zeros(episodes, bool)
    lengths = np.zeros(episodes, int)
    while True:
        states.append((observations, info, env.q, env.dq, getattr(env, "target", nowhere)))
        if lengths.all():
            break
        actions, state = act(env, observations, state, starts)
        outcome, rows = step_and_halt_diverged(env, actions)
        observations, rewards, terminated, truncated, info = outcome
        halted = np.zeros(episodes, bool)
        halted[rows] = True
        torques = env.simulation.torque_shares(actions)
        steps.append((torques, rewards, terminated, truncated, halted))
        starts = ended
        ended = terminated | truncated
        lengths[ended & (lengths == 0)] = len(steps)
    columns = *zip(*states, strict=True), *zip(*steps, strict=True)
    return Trace._make([*map(_stacked, columns), lengths, scenery])


def _stacked(steps: Sequence[Any]) -> Any:
    """Of a vector environment's `info`, the masks are left out."""
    if isinstance(steps[0], dict):
        return {key: _stacked([each[key] for each in steps]) for key in steps[0] if key[0] != "_"}
    return np.array(steps)


def play(task: TaskSetup, agent: Any, seed: int, episodes: int) -> Played:
    """Play and score the episodes with the seeds from `seed` on, as one batch.

    An episode that terminates early is scored up to there. One that diverges fails, and from that
    step on gets the worst scores: the greatest distance and angle from the target, full effort and
    chatter, a touch, overspeed, and the task's `worst_reward`, or if that is unknown its own lowest
    reward so far.
    """
    trace = roll_out(task, functools.partial(ask, agent), seed, episodes)
    arm = task.arm
    played = np.arange(len(trace.rewards))[:, None] < trace.lengths
    lost = np.logical_or.accumulate(trace.halted & played)
    last = trace.lengths - 1, np.arange(episodes)
    own_info = task.user_task.info if task.user_task else ()  # whose keys may mean anything

    def told(key: str, worst: Any, absent: float = np.nan) -> np.ndarray:
        """A value of `info` in each step."""
        if key in trace.infos and key not in own_info:
            return np.where(lost, worst, trace.infos[key][1:])
        return np.full(lost.shape, absent)

    farthest = np.zeros(lost.shape)
    base = arm.joints(arm.home)[0]
    farthest[lost] = arm.reach + np.hypot.reduce(trace.targets[1:][lost] - base, axis=1)
    distances = told("distance", farthest)
    turns = told("angle", np.pi)
    success = told("is_success", False)[last]
    within = (distances <= (task.tolerance or 0)) & ~(turns > ANGLE_TOLERANCE)
    worst_reward = task.definition.worst_reward or np.minimum.accumulate(trace.rewards)
    changes = np.abs(np.diff(trace.torques, axis=0)).sum(axis=2) / max(sum(arm.max_torque > 0), 1)
    changes[lost[1:]] = _FULL_SWING
    peak_speed = np.nan
    if arm.has_speed_limit:
        peak_speed = np.abs(trace.dq[1:] * played[..., None] / arm.speed_limit).max(0).max(1)
    columns = {
        "seed": seed + np.arange(episodes),
        "success": success,
        "final_error": distances[last],
        "settle_time": task.dt * settle_steps(within, success) if task.has_target else np.nan,
        "effort": np.where(lost, 1.0, np.mean(trace.torques**2, axis=2)).mean(0, where=played),
        "return": np.where(lost, worst_reward, trace.rewards).sum(0, where=played),
        "diverged": lost[-1],
        "chatter": changes.sum(0, where=played[1:]) / np.maximum(trace.lengths - 1, 1),
        "rms_error": np.sqrt(np.mean(distances**2, 0, where=played)),
        "touched": told("cost", 1, 0).any(0, where=played),
        "steps": trace.lengths,
        "final_angle": turns[last],
        "overspeed": told(OVERSPEED, 1, 0).any(0, where=played),
        "peak_speed": peak_speed,
    }
    scores = np.zeros(episodes, SCORES)
    for name, values in columns.items():
        scores[name] = values

    angles, torques = (each[:, :PATHS].swapaxes(0, 1).copy() for each in (trace.q, trace.torques))
    paths = arm.hand(angles)
    hidden = (lost | ~played).T[:PATHS]
    paths[:, 1:][hidden] = angles[:, 1:][hidden] = torques[hidden] = np.nan
    targets = trace.targets[-1, :PATHS].copy()
    return Played(scores, distances, paths, targets, angles, torques, trace.scenery)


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


def agents_job(key: Any, agent: NamedAgent, work: Callable[..., Any], *arguments: Any) -> Job:
    """Its result is a text that says why, if the agent fails. An error in the task is raised."""
    return Job(key, functools.partial(_attempt, work, *arguments), agent.isolated, may_fail=True)


def _attempt(work: Callable[..., Any], *arguments: Any) -> Any:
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


def step_and_halt_diverged(env: Any, actions: Any) -> tuple[Any, list[int]]:
    """`env.step(actions)`, and the rows that had to be halted for it to succeed.

    An undamped arm under wild torques spins up until it cannot be simulated. Only that episode has
    failed, so a benchmark or a training run has to go on.
    """
    halted: list[int] = []
    while True:
        try:
            return env.step(actions), halted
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
    observation, _ = task.reset(env, seed)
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
