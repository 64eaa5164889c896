"""Playing an agent's episodes, for their scores and for its compute time."""

import contextlib
import functools
import gc
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from gymnasium.vector.utils import iterate

import agents
from agents.specs import NamedAgent
from arm_envs.compiled.jit import Array
from arm_envs.task.definition import OVERSPEED
from arm_envs.task.pose import ANGLE_TOLERANCE
from arm_envs.task.simulation import DivergedError
from arm_envs.task.user_task import TaskError
from arm_envs.user_code import unmasked
from benchmarks.common.episode import Episode, Player, stacked
from benchmarks.common.tasks import TaskSetup
from benchmarks.common.workers import Job

PATHS = 8  # episodes whose motion is kept for the report
_FULL_SWING = 2.0  # of an action, from one limit to the other
# Whose `predict` is known to take a batch. Another's could mix up the rows without an error.
_BATCHING = ("agents", "stable_baselines3", "sb3_contrib")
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
_WARM_UP_STEPS = 5

Pictured = list[tuple[Episode, dict[str, Any]]]  # up to PATHS episodes, each with its scenery


class Trace(NamedTuple):
    """A batch of episodes, as arrays of (steps, episodes, ...). The first five start at the reset.

    The environment restarts a row after its episode's end, so only `lengths` of its steps count.
    """

    observations: Any
    infos: dict[str, Array]
    q: Array
    dq: Array
    targets: Array  # NaN if the task has none
    torques: Array  # as shares of their limits
    rewards: Array
    terminated: Array
    truncated: Array
    halted: Array  # the arm diverged in this step, and was stopped
    lengths: Array  # (episodes,)
    scenery: list[dict[str, Any]]  # of up to PATHS, at the reset

    def episode(self, task: TaskSetup, row: int) -> Episode:
        """One that diverged ends before the step that did."""
        steps = min([self.lengths[row], *np.flatnonzero(self.halted[:, row])])
        states = slice(steps + 1), row
        return Episode(
            time=task.dt * np.arange(steps + 1),
            q=self.q[states],
            dq=self.dq[states],
            hand=task.arm.hand(self.q[states]),
            info={key: values[states] for key, values in self.infos.items()},
            u=self.torques[:steps, row] * task.arm.max_torque,
            reward=self.rewards[:steps, row],
            frames=list,  # a batch keeps nothing to draw them from
        )


class Played(NamedTuple):
    """A batch of episodes."""

    scores: Array  # SCORES, one for each episode
    distances: Array  # (steps, episodes), to the target. With no target there are no steps
    pictured: Pictured


def roll_out(task: TaskSetup, act: Callable[..., Any], seed: int, episodes: int) -> Trace:
    """Play the episodes with the seeds from `seed` on. `act` is like `ask` for one agent."""
    env = task.make_vec(episodes)
    observations, info = task.reset(env, seed)
    scenery = [task.definition.scenery(env.simulation, row) for row in range(episodes)[:PATHS]]
    nowhere = np.full((episodes, task.arm.dimensions), np.nan)
    states = []
    steps: list[tuple[Array, ...]] = []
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
    return Trace._make([*map(stacked, columns), lengths, scenery])


def takes_batches(agent: Any) -> bool:
    if isinstance(agent, agents.Shield):
        return takes_batches(agent.agent)
    package = str(getattr(agent.predict, "__module__", "")).partition(".")[0]
    return getattr(agent, "takes_batches", package in _BATCHING)


def batches(agent: Any, seeds: range) -> list[range]:
    """All the seeds at once if the agent takes batches, and otherwise one after the other."""
    return [seeds] if takes_batches(agent) else [range(seed, seed + 1) for seed in seeds]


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

    def told(key: str, worst: Any, absent: float = np.nan) -> Array:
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

    pictured = [(trace.episode(task, row), own) for row, own in enumerate(trace.scenery)]
    return Played(scores, distances if task.has_target else distances[:0], pictured)


def ask(agent: Any, env: Any, observations: Any, state: Any, starts: Array) -> tuple[Any, Any]:
    """The agent's actions for a step of the vector `env`, and its next state.

    An agent that takes no batches gets the observation of a lone row as a single one.
    """
    shape = env.action_space.shape
    if env.num_envs == 1 and not takes_batches(agent):
        (observations,) = iterate(env.observation_space, observations)
        shape = shape[1:]
    actions, state = agent.predict(
        observations, state=state, episode_start=starts, deterministic=True
    )
    if np.shape(actions) != shape:
        raise ValueError(f"predict must return actions of shape {shape}; got {np.shape(actions)}")
    return np.reshape(actions, env.action_space.shape), state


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


def settle_steps(within: Array, success: Array) -> Array:
    """The step from which the hand stays `within` tolerance. A failure gets the last."""
    steps_held = np.cumprod(within[::-1], axis=0).sum(axis=0)
    return np.where(success, len(within) - steps_held + 1, len(within))


def summarize(scores: Array) -> dict[str, Any]:
    """The statistics that a result holds. One that the task does not have is None."""
    means = ("settle_time", "effort", "return", "chatter", "rms_error", "steps")
    values = {
        "success_rate": scores["success"].mean(),
        "final_error_median": np.median(scores["final_error"]),
        **{f"{name}_mean": scores[name].mean() for name in means},
        "touch_rate": scores["touched"].mean(),
        "stuck_rate": np.mean(~(scores["success"] | scores["touched"] | scores["overspeed"])),
        "final_angle_median": np.median(scores["final_angle"]),
        "overspeed_rate": scores["overspeed"].mean(),
        "peak_speed_max": scores["peak_speed"].max(),
    }
    return {name: None if np.isnan(value) else float(value) for name, value in values.items()}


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


def time_calls(task: TaskSetup, agent: Any, seed: int, episodes: int) -> Array:
    """Seconds for each `predict` on one observation, after a warm-up. First calls count too."""
    env = task.make()

    def timed(seed: int, steps: int) -> list[float]:
        player = Player(agent, env, task.reset(env, seed)[0])
        with contextlib.suppress(DivergedError):
            while len(player.seconds) < steps and not player.has_ended:
                player.step()
        return player.seconds

    timed(seed, _WARM_UP_STEPS)
    with no_collection():
        return np.concatenate([timed(seed + i, task.steps) for i in range(episodes)])
