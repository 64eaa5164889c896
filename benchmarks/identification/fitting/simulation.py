"""Simulating windows of the logs from their measured starts, under the logged commands."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from arm_envs.compiled.jit import Array, Floats
from arm_envs.envs.vector import ReachVectorEnv
from arm_envs.mechanics import servo
from arm_envs.mechanics.stiffness import substeps_needed
from arm_envs.task.simulation import DivergedError
from benchmarks.identification.fitting.equation import Model
from benchmarks.identification.fitting.signals import Signals

_DIVERGED = 1e3  # rad: the error once a simulation has diverged
_LONGEST_STEP = 0.0051  # s
_MOST_SUBSTEPS = 50  # an arm that needs more counts as diverged
_FASTEST = 100.0  # rad/s


def angle_errors(signals: Signals, windows: Array, model: Model) -> Floats:
    """Simulated minus measured angles in rad, (windows, steps, n)."""
    simulate = _under_setpoints if signals.has_setpoints else _under_torques
    measured = signals.q[windows[:, 1:]]
    angles = np.full_like(measured, np.inf)
    for index, q in enumerate(simulate(signals, windows, model)):
        angles[:, index] = q
    return (angles - measured).clip(-_DIVERGED, _DIVERGED)


def rms(errors: Floats) -> float:
    """Infinite if any simulation diverged."""
    return math.inf if _DIVERGED in errors else math.sqrt(np.mean(errors**2))


def _under_torques(signals: Signals, windows: Array, model: Model) -> Iterator[Floats]:
    step = signals.step
    substeps = max(math.ceil(step / _LONGEST_STEP), substeps_needed(model.arm, 2 * step))
    substeps = min(substeps, _MOST_SUBSTEPS)
    torques = signals.later(signals.u, windows[:, :-1], -model.latency) - model.offsets
    q = signals.q[windows[:, 0]]
    dq = signals.dq[windows[:, 0]]
    with contextlib.suppress(ValueError):  # it diverged
        for u in torques.swapaxes(0, 1):
            q, dq = model.arm.step(q, dq.clip(-_FASTEST, _FASTEST), u, step, substeps)
            yield q


def _under_setpoints(signals: Signals, windows: Array, model: Model) -> Iterator[Floats]:
    """The environment takes the part of the latency that is no whole step."""
    rest = model.latency % signals.step
    setpoints = signals.later(signals.u, windows[:, :-1], rest - model.latency)
    late = {"latency": max(rest, 1e-6)}  # with none, it would compile a second kernel
    env = ReachVectorEnv(
        len(windows), model.arm, dt=signals.step, action="position", disturbances=late
    )
    env.reset(seed=0)
    env.simulation.put("q", np.arange(len(windows)), signals.q[windows[:, 0]])  # even past a stop
    env.dq = signals.dq[windows[:, 0]]
    with contextlib.suppress(DivergedError):
        for actions in servo.actions(env.definition, setpoints).swapaxes(0, 1):
            env.step(actions)
            yield env.q
