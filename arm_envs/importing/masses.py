"""Merging the bodies that move rigidly with each of a chain's joints into one link."""

from typing import NamedTuple

import numpy as np

from arm_envs.importing.model import GROUND, Body, Model
from arm_envs.importing.plane import Plane


class MergedLink(NamedTuple):
    mass: float
    centre: complex  # from the link's joint
    inertia: float  # about the centre
    names: list[str]


def merge_links(model: Model, chain: list[int], plane: Plane, notes: list[str]) -> list[MergedLink]:
    owners = {GROUND: GROUND}
    for index, joint in enumerate(model.joints):
        owners[index] = index if index in chain else owners[joint.parent_joint]
    merged = []
    for index in chain:
        bodies = [body for body in model.bodies if owners[body.parent_joint] == index]
        for body in bodies:
            _check(body, plane, notes)
        merged.append(_merge(bodies, plane, plane(model.joints[index].point)))
    return merged


def _check(body: Body, plane: Plane, notes: list[str]) -> None:
    if body.fault:
        raise ValueError(f"{body.name} {body.fault}")
    least, middle, most = np.linalg.eigvalsh(body.inertia)
    if body.mass < 0 or plane.normal @ body.inertia @ plane.normal < -1e-12 * abs(most):
        raise ValueError(f"{body.name} has a negative mass or moment of inertia: correct it")
    notes += body.notes
    if least + middle < 0.99 * most:
        notes.append(f"No real body has {body.name}'s inertia. Its moment about the axis is used.")


def _merge(bodies: list[Body], plane: Plane, joint: complex) -> MergedLink:
    masses = np.array([body.mass for body in bodies])
    centres = np.array([plane(body.centre) - joint for body in bodies])
    centre = complex(masses @ centres / masses.sum()) if masses.any() else 0j
    own = sum(max(plane.normal @ body.inertia @ plane.normal, 0.0) for body in bodies)
    inertia = own + masses @ np.abs(centres - centre) ** 2
    return MergedLink(float(masses.sum()), centre, float(inertia), [body.name for body in bodies])
