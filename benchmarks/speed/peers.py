"""The cases that time other people's software. Each raises ImportError if it is not installed."""

import functools
import time
from typing import Any

import numpy as np

from arm_envs import THREE_LINK
from arm_envs.compiled.threads import available_cores
from arm_envs.registration import DT
from benchmarks.speed import ours
from benchmarks.speed.stopwatch import Case, repeated

ENVPOOL_ROWS = 256
PINOCCHIO_METHODS = ("hand", "jacobian", "gravity_torque", "mass_matrix", "acceleration")


def reacher_steps() -> Case:
    import mujoco  # noqa: F401  (so that its absence is an ImportError)

    return ours.single_steps("Reacher-v5", episodes=20)


def mujoco_steps() -> Case:
    """Our 3-link arm, with 2 RK4 steps counted as one, and no Python between them."""
    import mujoco

    model = mujoco.MjModel.from_xml_string(THREE_LINK.to_mjcf())
    data, steps = mujoco.MjData(model), 100

    def episode(action: np.ndarray) -> None:
        mujoco.mj_resetData(model, data)
        data.ctrl = action * THREE_LINK.max_torque
        mujoco.mj_step(model, data, 2 * steps)

    return repeated(episode, np.random.default_rng(0).uniform(-1, 1, (20, 3)), steps)


def envpool_steps() -> Case:
    import envpool

    pool = envpool.make_gymnasium(
        "Reacher-v5", num_envs=ENVPOOL_ROWS, num_threads=available_cores()
    )
    pool.reset()
    actions = np.random.default_rng(0).uniform(-1, 1, (51, ENVPOOL_ROWS, 2))
    return repeated(pool.step, actions, ENVPOOL_ROWS)


def crocoddyl_iterations() -> Case:
    """BoxFDDP on our 3-link arm, with one RK4 step for each of ours, which take two."""
    import crocoddyl

    model, hand = _pinocchio_model()
    state = crocoddyl.StateMultibody(model)
    costs = crocoddyl.CostModelSum(state, 3)
    target = np.array([*ours.PLAN_START["target"], 0.0])
    residuals = {
        "hand": (crocoddyl.ResidualModelFrameTranslation(state, hand, target, 3), 1e3),
        "state": (crocoddyl.ResidualModelState(state, 3), 1e-2),
        "torque": (crocoddyl.ResidualModelControl(state, 3), 1e-3),
    }
    for name, (residual, weight) in residuals.items():
        costs.addCost(name, crocoddyl.CostModelResidual(state, residual), weight)
    actuation = crocoddyl.ActuationModelFull(state)
    dynamics = crocoddyl.DifferentialActionModelFreeFwdDynamics(state, actuation, costs)
    step = crocoddyl.IntegratedActionModelRK(dynamics, crocoddyl.RKType.four, DT)
    step.u_lb, step.u_ub = -THREE_LINK.max_torque, THREE_LINK.max_torque.copy()
    start = np.array([*ours.PLAN_START["q"], 0.0, 0.0, 0.0])
    solver = crocoddyl.SolverBoxFDDP(
        crocoddyl.ShootingProblem(start, [step] * ours.PLAN_STEPS, step)
    )
    hold = THREE_LINK.gravity_torque(start[:3])

    def case() -> float:
        started = time.perf_counter()
        solver.solve(
            [start] * (ours.PLAN_STEPS + 1), [hold] * ours.PLAN_STEPS, ours.PLAN_ITERATIONS
        )
        return (time.perf_counter() - started) / min(solver.iter + 1, ours.PLAN_ITERATIONS)

    return case


def pinocchio_calls(method: str) -> Case:
    """The nearest function to one of `Arm`'s methods, on our 3-link arm."""
    import pinocchio

    model, hand = _pinocchio_model()
    data, frame = model.createData(), pinocchio.LOCAL_WORLD_ALIGNED
    functions = {
        "hand": lambda q: pinocchio.framesForwardKinematics(model, data, q),
        "jacobian": lambda q: pinocchio.computeFrameJacobian(model, data, q, hand, frame),
        "gravity_torque": functools.partial(pinocchio.computeGeneralizedGravity, model, data),
        "mass_matrix": functools.partial(pinocchio.crba, model, data),
        "acceleration": functools.partial(pinocchio.aba, model, data),
    }
    return ours.calls_of(functions[method], ours.ARM_METHODS[method])


def _pinocchio_model() -> tuple[Any, int]:
    import pinocchio

    def along(distance: float) -> Any:
        return pinocchio.SE3(np.eye(3), np.array([distance, 0.0, 0.0]))

    arm, model, joint = THREE_LINK, pinocchio.Model(), 0
    model.gravity.linear = np.array([0.0, -arm.gravity, 0.0])
    for i, offset in enumerate([0.0, *arm.lengths[:-1]]):
        joint = model.addJoint(joint, pinocchio.JointModelRZ(), along(offset), f"joint{i}")
        body = pinocchio.Inertia(
            arm.masses[i], along(arm.com[i]).translation, arm.inertias[i] * np.eye(3)
        )
        model.appendBodyToJoint(joint, body, pinocchio.SE3.Identity())
    frame = pinocchio.Frame("hand", joint, 0, along(arm.lengths[-1]), pinocchio.FrameType.OP_FRAME)
    return model, model.addFrame(frame)
