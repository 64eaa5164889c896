"""Spatial arms for tests, and their truth from MuJoCo and SciPy."""

import mujoco
import numpy as np
from scipy.spatial.transform import Rotation

from arm_envs import SpatialArm


def skewed_arm(seed, links, **changes):
    """Any axes, full inertias, and no value at its default but for friction and the limits."""
    random = np.random.default_rng([seed, links])
    roots = random.normal(0, 0.05, (links, 3, 3))
    second = roots @ roots.swapaxes(1, 2)
    arguments = {
        "links": random.normal(0, 0.15, (links, 3)),
        "axes": random.normal(size=(links, 3)),
        "masses": random.uniform(0.3, 3, links),
        "max_torque": 200.0,
        "damping": random.uniform(0, 0.3, links),
        "armature": random.uniform(0.01, 0.1, links),
        "com": random.normal(0, 0.1, (links, 3)),
        "inertias": np.trace(second, axis1=1, axis2=2)[:, None, None] * np.eye(3) - second,
        "base": random.normal(size=3),
        "gravity": random.normal(0, 5, 3),
        "hand_orientation": random.normal(size=4),
    }
    return SpatialArm(**arguments | changes)


def in_mujoco(arm):
    """The arm's model and data, built from its arguments and not by `to_mjcf`. It has no limits."""
    spec = mujoco.MjSpec()
    spec.option.gravity, spec.option.timestep = arm.gravity, 0.01
    spec.option.integrator, body = mujoco.mjtIntegrator.mjINT_RK4, spec.worldbody
    for i, start in enumerate([arm.base, *arm.links[:-1]]):
        moments, axes = np.linalg.eigh(arm.inertias[i])
        body = body.add_body(pos=start, explicitinertial=True, mass=arm.masses[i], ipos=arm.com[i])
        body.inertia = moments
        body.iquat = Rotation.from_matrix(axes * np.linalg.det(axes)).as_quat(scalar_first=True)
        body.add_joint(axis=arm.axes[i])
    body.add_site(pos=arm.links[-1], quat=arm.hand_orientation)
    model = spec.compile()
    model.dof_damping, model.dof_armature = arm.damping, arm.armature
    return model, mujoco.MjData(model)


def turns(quaternions):
    return Rotation.from_quat(quaternions, scalar_first=True)


def near_home(arm, count, seed=0):
    spread = np.random.default_rng(seed).uniform(-1, 1, (count, arm.n_links))
    return np.clip(arm.home + spread, arm.min_angle + 0.05, arm.max_angle - 0.05)
