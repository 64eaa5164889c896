"""The parts of `arm-bench speed`, each of which makes one table."""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from agents.loading import CONTROLLERS, shipped_names
from arm_envs import PANDA, THREE_LINK, checks, extras
from arm_envs.compiled.threads import available_cores
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.registration import ACTIONS, USER_TASK_ENV
from arm_envs.user_code import unmasked
from benchmarks.common import terminal
from benchmarks.common.pages.page import describe_run
from benchmarks.common.terminal import Table, digits
from benchmarks.speed import ours, peers
from benchmarks.speed.ours import (
    BATCH_ROWS,
    ENV,
    OBSTACLES_ENV,
    ROBOT_ENV,
    TRACK_ENV,
    Case,
    interleave,
)

_UNITS = {"µs": 1e6, "ms": 1e3, "s": 1}
_PEERS = ("mujoco", "envpool", "crocoddyl", "pin", "pytorch-mppi", "torch")
_REACHER = "Reacher-v5, gym.make (R)"


class Comparison:
    """Cases that are timed in turn with R: one step of Reacher-v5, or a process that takes one.

    A time is given as a multiple of R, or with `speed_up` as R over that time.
    """

    def __init__(self, title: str, speed_up: bool = False, unit: str = "µs") -> None:
        self._title = title
        self._speed_up = speed_up
        self._unit = unit
        self._cases: dict[str, Case] = {}
        self._rivals: dict[str, str] = {}
        self._notes: list[str] = []
        self.add(_REACHER, peers.reacher_process if unit == "s" else peers.reacher_steps)

    def add(
        self, name: str, make: Callable[..., Case], *arguments: Any, rival: str = "", **options: Any
    ) -> str:
        """Add the case that `make` returns, unless it needs what is not installed."""
        try:
            with unmasked():
                self._cases[name] = make(*arguments, **options)
            self._rivals[name] = rival
        except ImportError as error:
            missing = error.name or error
            self._notes.append(
                f"Skipped {name}: no {missing}. For it, {extras.install_line('peers')}"
            )
        return name

    def table(self, rounds: int, once: Mapping[str, float] = {}) -> Table:
        """The medians over the rounds. Each ratio is taken within a round."""
        times = interleave(self._cases, rounds) | {name: np.array([once[name]]) for name in once}
        rows = []
        for name, seconds in times.items():
            ratios = seconds / times[_REACHER] if _REACHER in times else None
            if self._speed_up and ratios is not None:
                ratios = 1 / ratios
            rows.append((name, digits(_UNITS[self._unit] * np.median(seconds)), *_ratio(ratios)))
            if (rival := self._rivals.get(name, "")) in times:
                median, spread = _ratio(times[rival] / seconds)
                self._notes.append(f"{name}: {median} times as fast as {rival} ({spread})")
        header = ["", self._unit, "times as fast as R" if self._speed_up else "in R", "range"]
        return Table(self._title, header, rows, self._notes)


def _ratio(ratios: np.ndarray | None) -> tuple[str, str]:
    if ratios is None:
        return "", ""
    return digits(float(np.median(ratios))), f"{digits(ratios.min())}–{digits(ratios.max())}"


def steps(rounds: int) -> Table:
    cases = Comparison("One step of one arm", speed_up=True)
    cases.add("MuJoCo, our arm, no Python", peers.mujoco_steps)
    rival = cases.add(f"EnvPool Reacher-v5, {peers.ENVPOOL_ROWS} arms", peers.envpool_steps)
    _add_sizes(cases, ENV, rival, episodes=50)
    name = f"{BATCH_ROWS:,} arms, a user's Task (throwing)"
    cases.add(name, ours.vector_steps, USER_TASK_ENV, BATCH_ROWS, task=ours.THROW)
    return cases.table(rounds)


def robot_steps(rounds: int) -> Table:
    cases = Comparison("One step of one Panda, under random torques", speed_up=True)
    rival = cases.add(f"mujoco.rollout, {peers.ROLLOUT_ROWS} arms", peers.mujoco_rollouts, PANDA)
    _add_sizes(cases, ROBOT_ENV, rival, episodes=20)
    return cases.table(rounds)


def _add_sizes(cases: Comparison, env: str, rival: str, episodes: int) -> None:
    cases.add("1 arm, gym.make", ours.single_steps, env, episodes)
    cases.add("64 arms, gym.make_vec", ours.vector_steps, env, 64)
    name = f"{BATCH_ROWS:,} arms, gym.make_vec"
    cases.add(name, ours.vector_steps, env, BATCH_ROWS, rival=rival)


def tasks(rounds: int) -> Table:
    cases = Comparison("One step of one arm, by task", speed_up=True)
    _add_variant(cases, ENV, ENV)
    for env in TRACK_ENV, OBSTACLES_ENV:
        _add_variant(cases, env, env, rival=ENV)
    return cases.table(rounds)


def servos(rounds: int) -> Table:
    cases = Comparison("One step of one arm, by kind of action", speed_up=True)
    for env in ENV, ROBOT_ENV:
        _add_variant(cases, f"{env}, torque", env)
        _add_variant(cases, f"{env}, position", env, f"{env}, torque", action="position")
    return cases.table(rounds)


def _add_variant(cases: Comparison, name: str, env: str, rival: str = "", **options: Any) -> None:
    """One arm and a batch, each against the same size of `rival`."""
    cases.add(f"{name}, 1 arm", ours.single_steps, env, rival=f"{rival}, 1 arm", **options)
    size = f", {BATCH_ROWS:,} arms"
    cases.add(name + size, ours.vector_steps, env, BATCH_ROWS, rival=rival + size, **options)


def batch(rounds: int) -> Table:
    cases = Comparison("One step of one arm, by batch size", speed_up=True)
    sizes = [(rows, 1) for rows in (1, 8, 64, 512, 4096, 32768)]
    sizes += [(rows, available_cores()) for rows in (4096, 32768)]
    for rows, threads in sizes:
        name = f"num_envs={rows}, num_threads={threads}"
        cases.add(name, ours.vector_steps, ENV, rows, num_threads=threads)
    return cases.table(rounds)


def links(rounds: int) -> Table:
    cases = Comparison("One step of one arm, by link count: 512 arms, one thread", speed_up=True)
    for n in 2, 3, 4, 7, 16, 32:
        cases.add(f"{n} links", ours.vector_steps, ENV, 512, num_threads=1, arm=ours.chain(n))
    return cases.table(rounds)


def driver(rounds: int) -> Table:
    cases = Comparison("One call of a Driver, with adaptive OSC")
    for env, action in itertools.product((ENV, ROBOT_ENV), ACTIONS):
        cases.add(f"{env}, {action}, asking the agent", ours.driver_ticks, env, action, False)
        cases.add(f"{env}, {action}, between", ours.driver_ticks, env, action, True)
    return cases.table(rounds)


def calls(rounds: int, arm: SerialArm = THREE_LINK, name: str = "Arm") -> Table:
    cases = Comparison("One call, with its checks")
    each_row = f"for each of {BATCH_ROWS:,} rows"
    for method in ours.ARM_METHODS:
        cases.add(f"{name}.{method}", ours.arm_calls, arm, method)
        cases.add(f"{name}.{method}, {each_row}", ours.arm_calls, arm, method, BATCH_ROWS)
        if method != "step":
            theirs = "derivatives of one acceleration" if method == "linearize" else method
            cases.add(f"Pinocchio's {theirs}", peers.pinocchio_calls, arm, method)
    cases.add(f"Pinocchio's acceleration, {each_row}", peers.pinocchio_batches, arm)
    return cases.table(rounds)


def robot_calls(rounds: int) -> Table:
    return calls(rounds, PANDA, "PANDA")


def predict(rounds: int) -> Table:
    cases = Comparison("One predict, mean over episodes")
    peer = "pytorch-mppi"
    for name in (*CONTROLLERS, *shipped_names()):
        cases.add(name, ours.predictions, name, ENV, rival=peer if name == "mppi" else "")
    for name in CONTROLLERS:
        cases.add(f"{name}, adaptive", ours.predictions, name, ENV, adaptive=True)
    _add_iterations(cases, THREE_LINK)
    cases.add(peer, peers.pytorch_mppi_calls)
    return cases.table(rounds)


def robot_predict(rounds: int) -> Table:
    cases = Comparison("One predict on the Panda, mean over episodes")
    for name in CONTROLLERS:
        cases.add(name, ours.predictions, name, ROBOT_ENV)
    slow = functools.partial(np.percentile, q=99)
    for name in ("osc", "ilqr"):
        label = f"{name}, adaptive, 99th percentile"
        cases.add(label, ours.predictions, name, ROBOT_ENV, slow, 10, "hardware", adaptive=True)
    _add_iterations(cases, PANDA)
    return cases.table(rounds)


def _add_iterations(cases: Comparison, arm: SerialArm) -> None:
    name = f"iteration, {ours.PLAN_STEPS} steps"
    rival = cases.add(f"Crocoddyl {name}", peers.crocoddyl_iterations, arm)
    cases.add(f"ilqr {name}", ours.ilqr_iterations, arm, rival=rival)


def obstacles(rounds: int) -> Table:
    episodes = ours.OBSTACLE_EPISODES
    cases = Comparison(f"One predict, over {episodes} episodes of {OBSTACLES_ENV}", unit="ms")
    cases.add("what a shield adds to pd, mean", ours.shield_overhead)
    for name in ("ilqr", "mppi"):
        cases.add(f"{name}, slowest call", ours.predictions, name, OBSTACLES_ENV, np.max, episodes)
    return cases.table(rounds)


def planning(rounds: int) -> Table:
    cases = Comparison(f"One RRT.plan with its timing, over {ours.SHELVES} shelves", unit="ms")
    cases.add("to a pose, median", ours.plans, False, np.median)
    cases.add("to a pose, slowest", ours.plans, False, np.max)
    cases.add("to joint angles, median", ours.plans, True, np.median)
    return cases.table(rounds)


def backward(rounds: int) -> Table:
    cases = Comparison(f"One step of {ours.TORCH_ROWS} arms, forward and backward")
    rival = cases.add("the same arm in plain PyTorch", peers.plain_torch_steps)
    cases.add("arm_envs.torch.step", ours.torch_steps, rival=rival)
    return cases.table(rounds)


def rows(rounds: int) -> Table:
    cases = Comparison(f"One predict of {BATCH_ROWS:,} rows, per row")
    for name in ("pd", "osc", "lqr", *shipped_names()):
        cases.add(name, ours.batch_predictions, name)
    return cases.table(rounds)


def memory(rounds: int) -> Table:
    ours.peak_bytes(1)  # so that loading the kernels is not counted
    peaks = {rows: ours.peak_bytes(rows) for rows in (10_000, 100_000, 1_000_000)}
    rows = [(f"{rows:,}", digits(peak / 1e6), digits(peak / rows)) for rows, peak in peaks.items()]
    return Table(
        "Peak memory, besides Python's and the libraries'", ["arms", "MB", "bytes per arm"], rows
    )


def startup(rounds: int) -> Table:
    programs = {
        "first step": ours.FIRST_STEP.format(f"arm_envs:{ENV}"),
        "first step of the Panda": ours.FIRST_STEP.format(f"arm_envs:{ROBOT_ENV}"),
        "an episode of LQR": ours.LQR_EPISODE,
    }
    cases = Comparison("A whole process", unit="s")
    once = {"a new cost, with ilqr compiled, to its first action": ours.new_cost_seconds()}
    for name, program in programs.items():
        cases.add(f"{name}, warm cache", functools.partial, ours.process_seconds, program)
        once[f"{name}, empty cache, once"] = ours.process_seconds(program, cold=True)
    return cases.table(rounds, once)


PARTS = {
    part.__name__.replace("_", "-"): part
    for part in (
        steps,
        tasks,
        calls,
        predict,
        obstacles,
        planning,
        backward,
        rows,
        batch,
        links,
        memory,
        robot_steps,
        robot_calls,
        robot_predict,
        servos,
        driver,
        startup,
    )
}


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
