"""The cases that time other people's software. Each raises ImportError if it is not installed."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

import agents
from arm_envs import THREE_LINK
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


def pytorch_mppi_calls() -> Case:
    """With our MPPI's arm, integrator, cost, samples, horizon and iterations, at its fastest.

    Its time does not depend on the state, so a few calls stand for an episode.
    """
    start = np.array([*PLAN_STARTS[3]["q"], 0.0, 0.0, 0.0])
    return _fastest(lambda dtype: repeated(pytorch_mppi_controller(dtype), [start] * 2))


def plain_torch_steps() -> Case:
    from benchmarks.speed.torch_arm import stepper

    return _fastest(lambda dtype: ours.torch_steps(stepper(dtype), dtype, 5))


def _fastest(make: Callable[[Any], Case]) -> Case:
    """The case for the float type and the number of threads that suit PyTorch best here."""
    import torch

    def timed(calls: Case, threads: int) -> float:
        before = torch.get_num_threads()
        torch.set_num_threads(threads)
        try:
            return calls()
        finally:
            torch.set_num_threads(before)

    choices = itertools.product(map(make, (torch.float32, torch.float64)), {1, available_cores()})
    cases = [functools.partial(timed, *choice) for choice in choices]
    return min(cases, key=lambda case: min(case() for _ in range(4)))


def pytorch_mppi_controller(dtype: Any) -> Callable[[np.ndarray], Any]:
    """A function from q and q̇ to a torque. It samples torques, so needs no inverse dynamics."""
    import pytorch_mppi
    import torch

    from benchmarks.speed.torch_arm import stepper

    arm = THREE_LINK
    step = stepper(dtype)
    options = agents.MPPI(arm).options
    limit = torch.tensor(arm.max_torque, dtype=dtype)
    shares = torch.tensor(arm.lengths / arm.reach, dtype=dtype)
    x, y = (each / arm.reach for each in PLAN_STARTS[3]["target"])
    speed_weights = options.speed_weight + 0 * limit
    effort_weights = options.effort_weight / limit**2

    def dynamics(state: Any, u: Any) -> Any:
        q, dq = state.chunk(2, 1)
        return torch.cat(step(q, dq, u), 1)

    def cost(state: Any, u: Any) -> Any:
        q, dq = state.chunk(2, 1)
        angles = q.cumsum(1)
        squared = (angles.cos() @ shares - x).square() + (angles.sin() @ shares - y).square()
        distance = (squared + options.smoothing**2).sqrt()
        return distance + dq.square() @ speed_weights + u.square() @ effort_weights

    planner = pytorch_mppi.MPPI(
        dynamics,
        cost,
        nx=2 * arm.n_links,
        noise_sigma=torch.diag(0.4 * limit) ** 2,
        num_samples=options.samples,
        horizon=options.horizon,
        lambda_=0.01,
        u_max=limit,
    )

    def call(state: np.ndarray) -> Any:
        with torch.inference_mode():
            for iteration in range(options.iterations):
                torque = planner.command(state, shift_nominal_trajectory=iteration == 0)
        return torque

    return call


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
