"""The parts of `arm-bench speed`, each of which makes one table."""

import functools
import itertools
from collections.abc import Callable, Iterable

import numpy as np

from agents.loading import CONTROLLERS, shipped_names
from arm_envs import PANDA, THREE_LINK, extras
from arm_envs.compiled.threads import available_cores
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.registration import ACTIONS
from arm_envs.user_code import unmasked
from benchmarks.common.terminal import Table, digits
from benchmarks.speed import ours, peers
from benchmarks.speed.ours import (
    FIRST_STEP,
    LQR_EPISODE,
    Case,
    interleave,
    new_cost_seconds,
    process_seconds,
)

Rounds = Iterable[int]
Makers = dict[str, Callable[[], Case]]

_UNITS = {"µs": 1e6, "ms": 1e3}
_REACHER = "Reacher-v5, gym.make (R)"
_ENVPOOL = f"EnvPool Reacher-v5, {peers.ENVPOOL_ROWS} arms"
_LARGE = "4,096 arms, gym.make_vec"
_CROCODDYL = f"Crocoddyl iteration, {ours.PLAN_STEPS} steps"
_ITERATION = f"ilqr iteration, {ours.PLAN_STEPS} steps"
_PYTORCH_MPPI = "pytorch-mppi"


def steps(rounds: Rounds) -> Table:
    makers: Makers = {
        "MuJoCo, our arm, no Python": peers.mujoco_steps,
        _ENVPOOL: peers.envpool_steps,
        "1 arm, gym.make": lambda: ours.single_steps(ours.ENV, episodes=50),
        "64 arms, gym.make_vec": lambda: ours.vector_steps(64),
        _LARGE: lambda: ours.vector_steps(4096),
        "4,096 arms, a user's Task (throwing)": lambda: ours.throwing_steps(4096),
    }
    return _compare("One step of one arm", makers, rounds, versus=[(_LARGE, _ENVPOOL)])


def tasks(rounds: Rounds) -> Table:
    makers: Makers = {}
    for env in (ours.ENV, ours.TRACK_ENV, ours.OBSTACLES_ENV):
        makers[f"{env}, 1 arm"] = functools.partial(ours.single_steps, env, 20)
        makers[f"{env}, 4,096 arms"] = functools.partial(ours.vector_steps, 4096, env_id=env)
    versus = [
        (name, f"{ours.ENV},{name.partition(',')[2]}") for name in makers if ours.ENV not in name
    ]
    return _compare("One step of one arm, by task", makers, rounds, versus=versus)


def servos(rounds: Rounds) -> Table:
    makers: Makers = {}
    for env, action in itertools.product((ours.ENV, ours.ROBOT_ENV), ACTIONS):
        makers[f"{env}, 1 arm, {action}"] = functools.partial(
            ours.single_steps, env, 20, action=action
        )
        makers[f"{env}, 4,096 arms, {action}"] = functools.partial(
            ours.vector_steps, 4096, env_id=env, action=action
        )
    versus = [(name, name.replace("position", "torque")) for name in makers if "position" in name]
    return _compare("One step of one arm, by kind of action", makers, rounds, versus=versus)


def driver(rounds: Rounds) -> Table:
    makers: Makers = {
        f"{env}, {action}": functools.partial(ours.driver_ticks, env, action)
        for env, action in itertools.product((ours.ENV, ours.ROBOT_ENV), ACTIONS)
    }
    return _compare(
        "One tick of a Driver, with adaptive OSC", makers, rounds, in_reacher_steps=True
    )


def calls(rounds: Rounds) -> Table:
    makers: Makers = {}
    for method in ours.ARM_METHODS:
        makers[f"Arm.{method}"] = functools.partial(ours.arm_calls, THREE_LINK, method)
        if method in peers.PINOCCHIO_METHODS:
            makers[f"Pinocchio's {method}"] = functools.partial(
                peers.pinocchio_calls, THREE_LINK, method
            )
    makers[f"Arm.step, for each of {ours.BATCH_ROWS:,} rows"] = functools.partial(
        ours.arm_calls, THREE_LINK, "step", ours.BATCH_ROWS
    )
    return _compare("One call, with its checks", makers, rounds, in_reacher_steps=True)


def predict(rounds: Rounds) -> Table:
    names = [*CONTROLLERS, *shipped_names()]
    makers: Makers = {name: functools.partial(ours.predictions, name) for name in names}
    for name in CONTROLLERS:
        makers[f"{name}, adaptive"] = functools.partial(ours.predictions, name, adaptive=True)
    makers |= _iterations(THREE_LINK)
    makers[_PYTORCH_MPPI] = peers.pytorch_mppi_calls
    versus = [(_ITERATION, _CROCODDYL), ("mppi", _PYTORCH_MPPI)]
    return _compare(
        "One predict, mean over episodes", makers, rounds, in_reacher_steps=True, versus=versus
    )


def _iterations(arm: SerialArm) -> Makers:
    return {
        _ITERATION: functools.partial(ours.ilqr_iterations, arm),
        _CROCODDYL: functools.partial(peers.crocoddyl_iterations, arm),
    }


def robot_steps(rounds: Rounds) -> Table:
    rollouts = f"mujoco.rollout, {peers.ROLLOUT_ROWS} arms"
    makers: Makers = {
        rollouts: functools.partial(peers.mujoco_rollouts, PANDA),
        "1 arm, gym.make": lambda: ours.single_steps(ours.ROBOT_ENV, episodes=20),
        "64 arms, gym.make_vec": lambda: ours.vector_steps(64, env_id=ours.ROBOT_ENV),
        _LARGE: lambda: ours.vector_steps(4096, env_id=ours.ROBOT_ENV),
    }
    title = "One step of one Panda, under random torques"
    return _compare(title, makers, rounds, versus=[(_LARGE, rollouts)])


def robot_calls(rounds: Rounds) -> Table:
    makers: Makers = {}
    for method in ("mass_matrix", "acceleration", "linearize"):
        makers[f"PANDA.{method}"] = functools.partial(ours.arm_calls, PANDA, method)
        makers[f"PANDA.{method}, for each of {ours.BATCH_ROWS:,} rows"] = functools.partial(
            ours.arm_calls, PANDA, method, ours.BATCH_ROWS
        )
        theirs = "derivatives of one acceleration" if method == "linearize" else method
        makers[f"Pinocchio's {theirs}"] = functools.partial(peers.pinocchio_calls, PANDA, method)
    batches = f"Pinocchio's acceleration, for each of {ours.BATCH_ROWS:,} rows"
    makers[batches] = functools.partial(peers.pinocchio_batches, PANDA)
    return _compare("One call on the Panda", makers, rounds, in_reacher_steps=True)


def robot_predict(rounds: Rounds) -> Table:
    makers: Makers = {
        name: functools.partial(ours.predictions, name, ours.ROBOT_ENV) for name in CONTROLLERS
    }
    for name in ("osc", "ilqr"):
        makers[f"{name}, adaptive, 99th percentile"] = functools.partial(
            ours.slow_adaptive_calls, name
        )
    return _compare(
        "One predict on the Panda, mean over episodes",
        makers | _iterations(PANDA),
        rounds,
        in_reacher_steps=True,
        versus=[(_ITERATION, _CROCODDYL)],
    )


def obstacles(rounds: Rounds) -> Table:
    def added() -> Case:
        shielded, bare = ours.shielded_calls(True), ours.shielded_calls(False)
        return lambda: shielded() - bare()

    makers: Makers = {"what a shield adds to pd, mean": added}
    for name in ("ilqr", "mppi"):
        makers[f"{name}, slowest call"] = functools.partial(ours.slowest_call, name)
    return _compare(
        f"One predict, over {ours.OBSTACLE_EPISODES} episodes of {ours.OBSTACLES_ENV}",
        makers,
        rounds,
        in_reacher_steps=True,
        unit="ms",
    )


def backward(rounds: Rounds) -> Table:
    compiled, plain = "arm_envs.torch.step", "the same arm in plain PyTorch"
    makers: Makers = {compiled: ours.torch_steps, plain: peers.plain_torch_steps}
    title = f"One step of {ours.TORCH_ROWS} arms, forward and backward"
    return _compare(title, makers, rounds, in_reacher_steps=True, versus=[(compiled, plain)])


def rows(rounds: Rounds) -> Table:
    names = ["pd", "osc", "lqr", *shipped_names()]
    makers: Makers = {name: functools.partial(ours.batch_predictions, name) for name in names}
    return _compare(
        f"One predict of {ours.BATCH_ROWS:,} rows, per row", makers, rounds, in_reacher_steps=True
    )


def batch(rounds: Rounds) -> Table:
    sizes = [(rows, 1) for rows in (1, 8, 64, 512, 4096, 32768)]
    sizes += [(rows, available_cores()) for rows in (4096, 32768) if available_cores() > 1]
    makers: Makers = {
        f"num_envs={rows}, num_threads={threads}": functools.partial(
            ours.vector_steps, rows, threads
        )
        for rows, threads in sizes
    }
    return _compare("One step of one arm, by batch size", makers, rounds)


def links(rounds: Rounds) -> Table:
    makers: Makers = {
        f"{count} links": functools.partial(ours.vector_steps, 512, 1, arm=ours.chain(count))
        for count in (2, 3, 4, 7, 16, 32)
    }
    return _compare("One step of one arm, by link count: 512 arms, one thread", makers, rounds)


def memory(rounds: Rounds) -> Table:
    ours.peak_bytes(1)  # so that loading the kernels is not counted
    peaks = {rows: ours.peak_bytes(rows) for rows in (10_000, 100_000, 1_000_000)}
    rows = [(f"{rows:,}", digits(peak / 1e6), digits(peak / rows)) for rows, peak in peaks.items()]
    return Table(
        "Peak memory, besides Python's and the libraries'", ["arms", "MB", "bytes per arm"], rows
    )


def startup(rounds: Rounds) -> Table:
    programs = {
        "first step": FIRST_STEP.format(f"arm_envs:{ours.ENV}"),
        "first step of the Panda": FIRST_STEP.format(f"arm_envs:{ours.ROBOT_ENV}"),
        "an episode of LQR": LQR_EPISODE,
    }
    cases: dict[str, Case] = {
        f"{name}, warm cache": functools.partial(process_seconds, program)
        for name, program in programs.items()
    }
    _, notes = _make({_REACHER: peers.reacher_steps})
    if not notes:
        reacher = functools.partial(process_seconds, FIRST_STEP.format("Reacher-v5"))
        cases = {"Reacher-v5": reacher, **cases}
    times = interleave(cases, rounds)
    for name, program in programs.items():
        times[f"{name}, empty cache, once"] = np.array([process_seconds(program, cold=True)])
    reference = times.get("Reacher-v5")
    rows = [
        (
            name,
            digits(float(np.median(seconds))),
            *_ratio(None if reference is None else seconds / reference),
        )
        for name, seconds in times.items()
    ]
    seconds = digits(new_cost_seconds())
    notes.append(f"A new cost, with ilqr already compiled, takes {seconds} s to the first action")
    return Table("A whole process", ["", "s", "× Reacher-v5's", "range"], rows, notes)


PARTS = {
    part.__name__.replace("_", "-"): part
    for part in (
        steps,
        tasks,
        calls,
        predict,
        obstacles,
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


def _make(makers: Makers) -> tuple[dict[str, Case], list[str]]:
    cases, notes = {}, []
    for name, make in makers.items():
        try:
            with unmasked():
                cases[name] = make()
        except ImportError as error:
            missing = error.name or error
            notes.append(f"Skipped {name}: no {missing}. For it, {extras.install_line('peers')}")
    return cases, notes


def _compare(
    title: str,
    makers: Makers,
    rounds: Rounds,
    in_reacher_steps: bool = False,
    versus: Iterable[tuple[str, str]] = (),
    unit: str = "µs",
) -> Table:
    """A table of medians over the rounds. Each ratio is taken within a round.

    R is the time of one step of Reacher-v5. A time is given as a multiple of R with
    `in_reacher_steps`, and otherwise as a speed-up over R.
    """
    cases, notes = _make({_REACHER: peers.reacher_steps, **makers})
    times = interleave(cases, rounds)
    rows = []
    for name, seconds in times.items():
        ratios = (
            None
            if _REACHER not in times
            else seconds / times[_REACHER]
            if in_reacher_steps
            else times[_REACHER] / seconds
        )
        rows.append((name, digits(_UNITS[unit] * float(np.median(seconds))), *_ratio(ratios)))
    for name, other in versus:
        if name in times and other in times:
            median, spread = _ratio(times[other] / times[name])
            notes.append(f"{name}: {median} times as fast as {other} ({spread})")
    return Table(
        title,
        ["", unit, "in R" if in_reacher_steps else "times as fast as R", "range"],
        rows,
        notes,
    )


def _ratio(ratios: np.ndarray | None) -> tuple[str, str]:
    if ratios is None:
        return "", ""
    return digits(float(np.median(ratios))), f"{digits(ratios.min())}–{digits(ratios.max())}"
