"""At every step, optimise the next `horizon` torques and apply the first.

A new target gets several starts. After that, each call refines the last call's plan.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from agents.base import State
from agents.controllers.base import Controller, control_loop, situation_of
from agents.controllers.ilqr import starts
from agents.controllers.ilqr.problem import Reach, cost, expand, linearize, step
from agents.controllers.model import Model, Situation, model_in
from agents.controllers.options import Options, count, per_joint, positive, weight
from agents.controllers.scales import Scales
from agents.solvers.ilqr import Problem, optimize, stage_type
from arm_envs import checks
from arm_envs.compiled.jit import Array, Record, Vector, compiled, kernel
from arm_envs.compiled.small import halves, largest, load, store, view
from arm_envs.mechanics import kinematics
from arm_envs.mechanics.inverse_kinematics import inverse_kinematics

MAX_HORIZON = 10_000
_FAR = 0.05  # reaches: a target that jumps by this, or a plan that misses by it, needs new starts

# The memory is a mark that it holds a plan, that plan's target, and the plan.
_TARGET, _PLAN = 1, 3


@dataclasses.dataclass(frozen=True, kw_only=True)
class ILQROptions(Options):
    """The cost's weights are explained in `problem`."""

    horizon: int | None = count(None, 2, MAX_HORIZON)  # steps
    distance_weight: float = weight(1.0)
    smoothing: float = positive(0.02, tune=True)  # reaches
    arrival_weight: float = weight(0.3, tune=True)
    arrival_radius: float = positive(0.05, tune=True)  # reaches
    speed_weight: float | None = weight(None, tune=True)  # s²
    final_speed_weight: float | None = weight(None, tune=True)  # s²
    effort_weight: float = positive(1e-3, tune=True)
    max_angles: tuple[float, ...] | None = per_joint()  # rad: stops at ± these; inf for none
    iterations: int = count(10, 1, 100_000)  # for each call with a plan to refine
    starts: int = count(8, 1, starts.MAX_STARTS)
    start_iterations: int = count(4, 1, 100_000)  # for each start, in the first round
    guess_rate: float | None = positive(None, tune=True)  # 1/s, of the PD that makes first guesses
    tolerance: float = weight(1e-4)  # converged, when the cost would fall by less than this share


class Plan(NamedTuple):
    """A trajectory. Near it, the best torque is torques[t] + gains[t]·(x - states[t])."""

    states: Array  # (horizon + 1, 2n): q in rad, then q̇ in rad/s
    torques: Array  # (horizon, n), N·m
    gains: Array  # (horizon, n, 2n)
    cost: float
    converged: bool


@compiled
def solve(
    model: Model, options: Record, now: Situation, memory: Array, stages: Array, polish: int
) -> tuple[float, bool]:
    """Leave a plan in `stages` and `memory`. `polish` further iterations also renew its gains."""
    lengths, far = model.chain.lengths, _FAR * model.reach
    nearest = inverse_kinematics(lengths, now.target, now.q)
    goal = kinematics.hand(lengths, nearest)  # the target, or as near as the hand can get
    problem = Problem(
        step, linearize, cost, expand, Reach(model, options, goal), now.lower, now.upper
    )

    best, converged = np.inf, False
    if memory[0] and largest(load(memory, _TARGET, goal) - now.target) < far:
        starts.roll_out(problem, now, stages, memory[_PLAN:], nearest)
        best, converged = optimize(problem, stages, options.iterations, options.tolerance)
    final_q, _ = halves(view(stages[-1].state))
    if best == np.inf or largest(kinematics.hand(lengths, final_q) - goal) > far:
        best = starts.best_start(problem, now, stages, nearest, best)
    if polish:
        best, converged = optimize(problem, stages, polish, options.tolerance)

    memory[0] = 1.0
    store(memory, _TARGET, now.target)
    starts.save(stages, memory[_PLAN:])
    return best, converged


@compiled
def ilqr_law(model: Model, options: Record, now: Situation, memory: Array) -> Vector:
    stages = np.zeros(options.horizon + 1, options.stage.dtype)
    solve(model, options, now, memory, stages, 0)
    return load(memory, _PLAN + 2 * len(now.q), now.q)


@kernel
def _plan(settings: Array, observation: Array, memory: Array, stages: Array, polish: int) -> Any:
    model = model_in(settings[0])
    return solve(
        model, settings[0].options, situation_of(model, observation), memory, stages, polish
    )


class ILQR(Controller):
    """Receding-horizon iLQR with torque limits. `ILQROptions` lists the options."""

    Options = ILQROptions
    _kernel = control_loop(ilqr_law)

    def plan(self, observation: Any, iterations: int = 500) -> Plan:
        """Plan afresh from one observation, then refine for up to `iterations` more."""
        polish = checks.integer("iterations", iterations, 1, 1_000_000)
        stages = np.zeros(self.options.horizon + 1, stage_type(2 * self._n, self._n))
        memory = np.zeros(self._own_memory_size())
        outcome = _plan(self._settings, self._one_observation(observation), memory, stages, polish)
        moves = stages[:-1]
        return Plan(stages["state"].copy(), moves["control"].copy(), moves["gain"].copy(), *outcome)

    def _planned_path(self, state: State) -> Array:
        """Where the plan in a single observation's `state` takes the hand, (horizon + 1, 2)."""
        plan = state[0][0, _PLAN - self._own_memory_size() :]
        return self.arm.hand(plan.reshape(-1, 3 * self._n)[:, : self._n])

    def _complete(self, options: ILQROptions, scales: Scales) -> ILQROptions:
        pace = scales.pace
        return options.completed(
            horizon=min(math.ceil(2.0 / pace / self.dt), 150),
            speed_weight=1e-3 / pace**2,
            final_speed_weight=0.1 / pace**2,
            guess_rate=3.5 * pace,
        )

    def _extra_fields(self) -> dict[str, Any]:
        stops = self.options.max_angles or (math.inf,) * self._n
        if len(stops) != self._n or not all(stop > 0 for stop in stops):
            raise ValueError(f"max_angles must be {self._n} angles above 0; got {stops}")
        return {
            "max_angles": np.array(stops),
            "stage": np.zeros(1, stage_type(2 * self._n, self._n)),
        }

    def _own_memory_size(self) -> int:
        return int(_PLAN + (self.options.horizon + 1) * 3 * self._n)
