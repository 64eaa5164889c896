"""The cases that time other people's software. Each raises ImportError if it is not installed."""

import functools
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from arm_envs.compiled.threads import available_cores
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.registration import DT
from benchmarks.speed import ours
from benchmarks.speed.ours import PLAN_ITERATIONS, PLAN_STARTS, PLAN_STEPS, Case, repeated

ROWS = 256


def reacher(as_process: bool) -> Case:
    """R: one step of Reacher-v5, or a whole process that takes one."""
    import mujoco  # noqa: F401  (so that its absence is an ImportError)

    if as_process:
        return functools.partial(ours.process_seconds, ours.FIRST_STEP.format("Reacher-v5"))
    return ours.single_steps("Reacher-v5")


def mujoco_rollouts(arm: SerialArm, rows: int, threads: int) -> Case:
    """Episodes like the environment's, with the same substeps, and no Python between them."""
    import mujoco
    from mujoco import rollout

    model = mujoco.MjModel.from_xml_string(arm.to_mjcf())
    env: Any = gym.make_vec("ArmReach-v0", rows, arm=arm)
    env.reset(seed=0)
    starts = np.c_[np.zeros(rows), env.q, env.dq]
    actions = np.stack(ours.random_actions(env.action_space, env.max_episode_steps), axis=1)
    torques = (actions * arm.max_torque).repeat(env.substeps, axis=1)
    datas = [mujoco.MjData(model) for _ in range(threads)]
    pool = rollout.Rollout(nthread=threads)
    steps = rows * env.max_episode_steps
    return repeated(lambda given: pool.rollout(model, datas, starts, given), [torques], units=steps)


def envpool_steps() -> Case:
    import envpool

    pool = envpool.make_gymnasium("Reacher-v5", num_envs=ROWS, num_threads=available_cores())
    pool.reset()
    actions = np.random.default_rng(0).uniform(-1, 1, (51, ROWS, 2))
    return repeated(pool.step, actions, units=ROWS)


def crocoddyl_iterations(arm: SerialArm) -> Case:
    """BoxFDDP on the same arm. It takes one RK4 step per control step, where we take two."""
    import crocoddyl

    model, hand = _pinocchio_model(arm)
    n = arm.n_links
    given = PLAN_STARTS[n]
    state = crocoddyl.StateMultibody(model)
    costs = crocoddyl.CostModelSum(state, n)
    target = np.array([*given["target"], 0.0][:3])
    residuals = {
        "hand": (crocoddyl.ResidualModelFrameTranslation(state, hand, target, n), 1e3),
        "state": (crocoddyl.ResidualModelState(state, n), 1e-2),
        "torque": (crocoddyl.ResidualModelControl(state, n), 1e-3),
    }
    for name, (residual, weight) in residuals.items():
        costs.addCost(name, crocoddyl.CostModelResidual(state, residual), weight)
    actuation = crocoddyl.ActuationModelFull(state)
    dynamics = crocoddyl.DifferentialActionModelFreeFwdDynamics(state, actuation, costs)
    step = crocoddyl.IntegratedActionModelRK(dynamics, crocoddyl.RKType.four, DT)
    step.u_lb = -arm.max_torque
    step.u_ub = arm.max_torque.copy()
    start = np.r_[given["q"], np.zeros(n)]
    solver = crocoddyl.SolverBoxFDDP(crocoddyl.ShootingProblem(start, [step] * PLAN_STEPS, step))
    hold = arm.gravity_torque(start[:n])
    states = [start] * (PLAN_STEPS + 1)
    torques = [hold] * PLAN_STEPS
    solve = repeated(solver.solve, [states], [torques], [PLAN_ITERATIONS])
    return lambda: solve() / min(solver.iter + 1, PLAN_ITERATIONS)


def pinocchio_calls(arm: SerialArm, method: str, count: int) -> Case:
    """The nearest function to one of the arm's methods.

    For `linearize` that is the derivatives of one acceleration. A step's take eight of those.
    """
    import pinocchio as pin

    model, hand = _pinocchio_model(arm)
    data = model.createData()
    frame = pin.LOCAL_WORLD_ALIGNED
    functions: dict[str, Callable[..., object]] = {
        "hand": lambda q: pin.framesForwardKinematics(model, data, q),
        "jacobian": lambda q: pin.computeFrameJacobian(model, data, q, hand, frame),
        "gravity_torque": functools.partial(pin.computeGeneralizedGravity, model, data),
        "mass_matrix": functools.partial(pin.crba, model, data),
        "acceleration": functools.partial(pin.aba, model, data),
        "linearize": functools.partial(pin.computeABADerivatives, model, data),
    }
    return ours.calls(functions[method], arm, count, False)


def pinocchio_batches(arm: SerialArm) -> Case:
    """The accelerations of a batch, on one thread like ours. It has no such call for the others."""
    import pinocchio as pin

    pool = pin.ModelPool(_pinocchio_model(arm)[0], 1)

    def accelerations(*rows: np.ndarray) -> Any:
        return pin.abaInParallel(1, pool, *(each.T for each in rows))

    return ours.calls(accelerations, arm, 3, True)


def _pinocchio_model(arm: SerialArm) -> tuple[Any, int]:
    """Every joint turns about its own z, for which Pinocchio has its quickest code."""
    import pinocchio as pin

    shape = arm.geometry
    model = pin.Model()
    joint = 0
    model.gravity.linear = shape.gravity.copy()
    before = np.eye(3)
    for i, offset in enumerate([shape.base, *shape.links[:-1]]):
        frame = pin.Quaternion.FromTwoVectors(np.eye(3)[2], shape.axes[i].copy()).matrix()
        placement = pin.SE3(before.T @ frame, before.T @ offset)
        joint = model.addJoint(joint, pin.JointModelRZ(), placement, f"joint{i}")
        inertia = frame.T @ shape.inertias[i] @ frame
        body = pin.Inertia(arm.masses[i], frame.T @ shape.centres[i], inertia)
        model.appendBodyToJoint(joint, body, pin.SE3.Identity())
        before = frame
    model.armature = arm.armature.copy()
    tip = pin.SE3(np.eye(3), before.T @ shape.links[-1])
    return model, model.addFrame(pin.Frame("hand", joint, 0, tip, pin.FrameType.OP_FRAME))
