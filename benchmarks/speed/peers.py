"""The cases that time other people's software. Each raises ImportError if it is not installed."""

import functools
import itertools
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import agents
from arm_envs import THREE_LINK
from arm_envs.compiled.threads import available_cores
from arm_envs.registration import DT
from benchmarks.speed import ours
from benchmarks.speed.stopwatch import Case, interleave, repeated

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
    """BoxFDDP on our 3-link arm. It takes one RK4 step per control step, where we take two."""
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


def pytorch_mppi_calls() -> Case:
    """With our MPPI's arm, integrator, cost, samples, horizon and iterations, at its fastest.

    Its time does not depend on the state, so a few calls stand for an episode.
    """
    import pytorch_mppi  # noqa: F401  (so that its absence is an ImportError)

    start = np.array([*ours.PLAN_START["q"], 0.0, 0.0, 0.0])
    return _fastest(lambda dtype: repeated(pytorch_mppi_controller(dtype), [start] * 2))


def plain_torch_steps() -> Case:
    from benchmarks.speed import torch_arm

    return _fastest(functools.partial(ours.torch_steps, step=torch_arm.step, calls=5))


def _fastest(make: Callable[[Any], Case]) -> Case:
    """The case for the float type and the number of threads that suit PyTorch best here."""
    import torch

    def case_for(dtype: Any, threads: int) -> Case:
        calls = make(dtype)

        def case() -> float:
            before = torch.get_num_threads()
            torch.set_num_threads(threads)
            try:
                return calls()
            finally:
                torch.set_num_threads(before)

        return case

    choices = itertools.product((torch.float32, torch.float64), {1, available_cores()})
    cases = dict(enumerate(itertools.starmap(case_for, choices)))
    times = interleave(cases, range(3))
    return cases[min(cases, key=lambda i: times[i].min())]


def pytorch_mppi_controller(dtype: Any) -> Callable[[np.ndarray], Any]:
    """A function from q and q̇ to a torque. It samples torques, so needs no inverse dynamics."""
    import pytorch_mppi
    import torch

    from benchmarks.speed import torch_arm

    arm, options = THREE_LINK, agents.MPPI(THREE_LINK).options
    limit = torch.tensor(arm.max_torque, dtype=dtype)
    shares = torch.tensor(arm.lengths / arm.reach, dtype=dtype)
    x, y = (each / arm.reach for each in ours.PLAN_START["target"])
    speed_weights, effort_weights = (
        options.speed_weight + 0 * limit,
        options.effort_weight / limit**2,
    )

    def dynamics(state: Any, u: Any) -> Any:
        q, dq = state.chunk(2, 1)
        return torch.cat(torch_arm.step(arm, q, dq, u), 1)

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
