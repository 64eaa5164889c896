"""The parts of `arm-bench speed`, each of which makes one table."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from agents.loading import CONTROLLERS, shipped_names
from arm_envs import PANDA, THREE_LINK, Arm, checks, extras
from arm_envs.compiled.threads import available_cores
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.registration import USER_TASK_ENV
from arm_envs.user_code import unmasked
from benchmarks.common import terminal
from benchmarks.common.pages.page import describe_run
from benchmarks.common.scoring.episodes import no_collection
from benchmarks.common.terminal import Table, digits
from benchmarks.speed import ours, peers
from benchmarks.speed.ours import (
    BATCH_ROWS,
    ENV,
    OBSTACLES_ENV,
    ROBOT_ENV,
    Case,
    predictions,
    vector_steps,
)

_UNITS = {"µs": 1e6, "ms": 1e3, "s": 1}
_PEERS = ("mujoco", "envpool", "crocoddyl", "pin", "torch")
_REACHER = "Reacher-v5, gym.make (R)"
_OF_A_POSE = ("hand", "jacobian", "gravity_torque", "mass_matrix")
_OF_A_MOTION = ("acceleration", "step", "linearize")
_BATCH = f"{BATCH_ROWS:,} arms"
PARTS: dict[str, Callable[[int], Table]] = {}  # each takes the number of rounds


class Comparison:
    """Cases that are timed in turn with R, so that a change in load affects all alike.

    A time is given as a multiple of R, or with `speed_up` as R over that time.
    """

    def __init__(self, title: str, speed_up: bool = False, unit: str = "µs") -> None:
        self._title = title
        self._speed_up = speed_up
        self._unit = unit
        self.once: dict[str, float] = {}  # seconds, of what takes too long for every round
        self._cases: dict[str, Case] = {}
        self._rivals: dict[str, str] = {}
        self._notes: list[str] = []
        self.add(_REACHER, peers.reacher, as_process=unit == "s")

    def add(
        self, name: str, make: Callable[..., Case], *arguments: Any, rival: str = "", **options: Any
    ) -> str:
        """Add the case that `make` returns, unless it needs what is not installed."""
        try:
            with unmasked():
                self._cases[name] = make(*arguments, **options)
            self._rivals[name] = rival
        except ImportError as error:
            advice = extras.install_line("peers")
            self._notes.append(f"Skipped {name}: no {error.name or error}. For it, {advice}")
        return name

    def table(self, rounds: int) -> Table:
        """Medians over the rounds, after one to warm up. Each ratio is taken within a round."""
        times = {name: np.zeros(rounds) for name in self._cases}
        for index, name in itertools.product([0, *range(rounds)], times):
            with no_collection():
                times[name][index] = self._cases[name]()
        reacher = times.get(_REACHER, np.nan)
        rows = []
        for name, seconds in (times | self.once).items():
            ratios = reacher / seconds if self._speed_up else seconds / reacher
            rows.append((name, digits(_UNITS[self._unit] * np.median(seconds)), *_ratio(ratios)))
            if (rival := self._rivals.get(name, "")) in times:
                median, spread = _ratio(times[rival] / seconds)
                self._notes.append(f"{name}: {median} times as fast as {rival} ({spread})")
        header = ["", self._unit, "times as fast as R" if self._speed_up else "in R", "range"]
        return Table(self._title, header, rows, self._notes)


def _ratio(ratios: np.ndarray | float) -> tuple[str, str]:
    if np.isnan(ratios).any():
        return "", ""
    return digits(np.median(ratios)), f"{digits(np.min(ratios))}–{digits(np.max(ratios))}"


def _part(title: str, **style: Any) -> Callable[[Callable[[Comparison], None]], None]:
    """List a function that adds the cases of a `Comparison` as the part of its name."""

    def register(fill: Callable[[Comparison], None]) -> None:
        def measure(rounds: int) -> Table:
            fill(cases := Comparison(title, **style))
            return cases.table(rounds)

        PARTS[fill.__name__.replace("_", "-")] = measure

    return register


@_part("One step of one arm", speed_up=True)
def steps(cases: Comparison) -> None:
    cases.add("MuJoCo, our arm, no Python", peers.mujoco_rollouts, THREE_LINK, 20, threads=1)
    _add_sizes(cases, ENV, cases.add(f"EnvPool Reacher-v5, {peers.ROWS} arms", peers.envpool_steps))
    name = f"{_BATCH}, a user's Task (throwing)"
    cases.add(name, vector_steps, USER_TASK_ENV, BATCH_ROWS, task=ours.THROW)
    size = ours.TRAINING_ROWS
    native = cases.add(f"{size} arms, gym.make_vec", vector_steps, ENV, size)
    cases.add(f"{size} arms, ArmVecEnv", ours.sb3_steps, rival=native)


def _add_sizes(cases: Comparison, env: str, rival: str) -> None:
    cases.add("1 arm, gym.make", ours.single_steps, env)
    cases.add("64 arms, gym.make_vec", vector_steps, env, 64)
    cases.add(f"{_BATCH}, gym.make_vec", vector_steps, env, BATCH_ROWS, rival=rival)


@_part("One step of one arm, by task", speed_up=True)
def tasks(cases: Comparison) -> None:
    _add_variant(cases, ENV, ENV)
    for env in "Arm3LinkTrack-v0", OBSTACLES_ENV:
        _add_variant(cases, env, env, rival=ENV)


def _add_variant(cases: Comparison, name: str, env: str, rival: str = "", **options: Any) -> None:
    """One arm and a batch, each against the same size of `rival`."""
    cases.add(f"{name}, 1 arm", ours.single_steps, env, rival=f"{rival}, 1 arm", **options)
    rival = f"{rival}, {_BATCH}"
    cases.add(f"{name}, {_BATCH}", vector_steps, env, BATCH_ROWS, rival=rival, **options)


@_part("One call, with its checks")
def calls(cases: Comparison) -> None:
    _add_calls(cases, THREE_LINK, "Arm")


def _add_calls(cases: Comparison, arm: SerialArm, name: str) -> None:
    each_row = f"for each of {BATCH_ROWS:,} rows"
    for method in _OF_A_POSE + _OF_A_MOTION:
        count = 1 if method in _OF_A_POSE else 3  # of q, q̇ and u
        own = functools.partial(ours.calls, getattr(arm, method), arm, count)
        cases.add(f"{name}.{method}", own, is_batch=False)
        cases.add(f"{name}.{method}, {each_row}", own, is_batch=True)
        if method != "step":
            theirs = "derivatives of one acceleration" if method == "linearize" else method
            cases.add(f"Pinocchio's {theirs}", peers.pinocchio_calls, arm, method, count)
    cases.add(f"Pinocchio's acceleration, {each_row}", peers.pinocchio_batches, arm)


@_part("One predict, mean over episodes")
def predict(cases: Comparison) -> None:
    for name in (*CONTROLLERS, *shipped_names()):
        cases.add(name, predictions, name, ENV)
    for name in CONTROLLERS:
        cases.add(f"{name}, adaptive", predictions, name, ENV, adaptive=True)
    _add_iterations(cases, THREE_LINK)


def _add_iterations(cases: Comparison, arm: SerialArm) -> None:
    name = f"iteration, {ours.PLAN_STEPS} steps"
    rival = cases.add(f"Crocoddyl {name}", peers.crocoddyl_iterations, arm)
    cases.add(f"ilqr {name}", ours.ilqr_iterations, arm, rival=rival)


@_part(f"One predict, over {ours.OBSTACLE_EPISODES} episodes of {OBSTACLES_ENV}", unit="ms")
def obstacles(cases: Comparison) -> None:
    cases.add("what a shield adds to pd, mean", ours.shield_overhead)
    for name in ("ilqr", "mppi"):
        cases.add(f"{name}, slowest call", ours.among_obstacles, name, statistic=max)


@_part(f"One RRT.plan with its timing, over {ours.SHELVES} shelves", unit="ms")
def planning(cases: Comparison) -> None:
    cases.add("to a pose, median", ours.plans, False, np.median)
    cases.add("to a pose, slowest", ours.plans, False, max)
    cases.add("to joint angles, median", ours.plans, True, np.median)


@_part(f"One step of {ours.TRAINING_ROWS} arms, forward and backward")
def backward(cases: Comparison) -> None:
    cases.add("arm_envs.torch.step", ours.torch_steps)


@_part(f"One predict of {BATCH_ROWS:,} rows, per row")
def rows(cases: Comparison) -> None:
    for name in ("pd", "osc", "lqr", *shipped_names()):
        cases.add(name, ours.batch_predictions, name)


@_part("One step of one arm, by batch size", speed_up=True)
def batch(cases: Comparison) -> None:
    for size in 1, 8, 64, 512, 4096, 32768:
        for threads in {1, available_cores() if size >= BATCH_ROWS else 1}:
            name = f"num_envs={size}, num_threads={threads}"
            cases.add(name, vector_steps, ENV, size, num_threads=threads)


@_part("One step of one arm, by link count: 512 arms, one thread", speed_up=True)
def links(cases: Comparison) -> None:
    for n in 2, 3, 4, 7, 16, 32:
        # A metre of equal links, with rotors heavy enough for two substeps to be stable.
        arm = Arm([1 / n] * n, 3 / n, 2.0, damping=0.5, armature=0.05)
        cases.add(f"{n} links", vector_steps, ENV, 512, num_threads=1, arm=arm)


def memory(rounds: int) -> Table:
    ours.peak_bytes(10_000)  # so that loading the kernels, those of threads too, is not counted
    peaks = {size: ours.peak_bytes(size) for size in (10_000, 100_000, 1_000_000)}
    rows = [(f"{size:,}", digits(peak / 1e6), digits(peak / size)) for size, peak in peaks.items()]
    return Table(
        "Peak memory, besides Python's and the libraries'", ["arms", "MB", "bytes per arm"], rows
    )


PARTS["memory"] = memory


@_part("One step of one Panda, under random torques", speed_up=True)
def robot_steps(cases: Comparison) -> None:
    name = f"mujoco.rollout, {peers.ROWS} arms"
    rival = cases.add(name, peers.mujoco_rollouts, PANDA, peers.ROWS, available_cores())
    _add_sizes(cases, ROBOT_ENV, rival)


@_part("One call, with its checks")
def robot_calls(cases: Comparison) -> None:
    _add_calls(cases, PANDA, "PANDA")


@_part("One predict on the Panda, mean over episodes")
def robot_predict(cases: Comparison) -> None:
    for name in CONTROLLERS:
        cases.add(name, predictions, name, ROBOT_ENV)
    slow = functools.partial(np.percentile, q=99)
    for name in ("osc", "ilqr"):
        label = f"{name}, adaptive, 99th percentile"
        cases.add(label, predictions, name, ROBOT_ENV, slow, 10, "hardware", adaptive=True)
    _add_iterations(cases, PANDA)


@_part("One step of one arm, by kind of action", speed_up=True)
def servos(cases: Comparison) -> None:
    for env in ENV, ROBOT_ENV:
        _add_variant(cases, f"{env}, torque", env)
        _add_variant(cases, f"{env}, position", env, f"{env}, torque", action="position")
        for action in "velocity", "hand":
            _add_variant(cases, f"{env}, {action}", env, f"{env}, position", action=action)


@_part("One call of a Driver, with adaptive OSC")
def driver(cases: Comparison) -> None:
    for env, action in itertools.product((ENV, ROBOT_ENV), ("torque", "position")):
        cases.add(f"{env}, {action}, asking the agent", ours.driver_ticks, env, action, False)
        cases.add(f"{env}, {action}, between", ours.driver_ticks, env, action, True)


@_part("A whole process", unit="s")
def startup(cases: Comparison) -> None:
    programs = {
        "first step": ours.FIRST_STEP.format(f"arm_envs:{ENV}"),
        "first step of the Panda": ours.FIRST_STEP.format(f"arm_envs:{ROBOT_ENV}"),
        "an episode of LQR": ours.LQR_EPISODE,
    }
    cases.once["a new cost, with ilqr compiled, to its first action"] = ours.new_cost_seconds()
    for name, program in programs.items():
        cases.add(f"{name}, warm cache", functools.partial, ours.process_seconds, program)
        cases.once[f"{name}, empty cache, once"] = ours.process_seconds(program, cold=True)


def print_speeds(parts: Sequence[str], rounds: int) -> None:
    """A table for each of these parts, or for all if none is given."""
    checks.known("part", parts, PARTS)
    checks.integer("rounds", rounds, 1, 1000)
    meta = describe_run(0, {}, _PEERS)
    versions = ", ".join(f"{name} {version}" for name, version in meta["versions"].items())
    terminal.say("{cpu}, {cores} cores. ".format(**meta["hardware"]) + versions + "\n")
    for part in parts or PARTS:
        # No progress bar: its thread would take time from the cases.
        terminal.messages.print(f"Measuring {part}…", style="dim")
        terminal.print_table(PARTS[part](rounds))
