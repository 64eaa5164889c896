"""Merging the bodies that move rigidly with each of a chain's joints into one link."""

from typing import NamedTuple

import numpy as np

from arm_envs.importing.model import GROUND, Body, Joint, Model, Shape, Vector, listed

TINY = 1e-12  # m or kg, for a link that has none: an arm needs some


class Link(NamedTuple):
    joint: Joint  # the one that turns it
    mass: float
    centre: Vector  # from the joint
    inertia: Vector  # (3, 3), about the centre
    bodies: list[Body]
    shapes: list[Shape]

    @property
    def moment(self) -> float:
        """kg·m², about a line through the centre that is parallel to the joint's axis."""
        return max(float(self.joint.axis @ self.inertia @ self.joint.axis), 0.0)


def merge_links(model: Model, chain: list[int], notes: list[str]) -> list[Link]:
    owners = {GROUND: GROUND}
    for index, joint in enumerate(model.joints):
        owners[index] = index if index in chain else owners[joint.parent_joint]
    links = []
    for index in chain:
        joint = model.joints[index]
        bodies = [body for body in model.bodies if owners[body.parent_joint] == index]
        shapes = [shape for shape in model.shapes if owners[shape.parent_joint] == index]
        for body in bodies:
            _check(body, joint, notes)
        links.append(Link(joint, *_merge(bodies, joint.point), bodies, shapes))
        if len(bodies) > 1:
            merged = listed(body.name for body in bodies)
            notes.append(f"Merged into the link after {joint.name}: {merged}.")
        if links[-1].mass < TINY:
            notes.append(f"The link after {joint.name} has no mass, and gets {TINY:g} kg.")
    return links


def _check(body: Body, joint: Joint, notes: list[str]) -> None:
    if body.fault:
        raise ValueError(f"{body.name} {body.fault}")
    least, middle, most = np.linalg.eigvalsh(body.inertia)
    if body.mass < 0 or joint.axis @ body.inertia @ joint.axis < -1e-12 * abs(most):
        raise ValueError(f"{body.name} has a negative mass or moment of inertia: correct it")
    notes += body.notes
    if least + middle < 0.99 * most:
        notes.append(f"No real body has {body.name}'s inertia. It is used as it stands.")


def _merge(bodies: list[Body], origin: Vector) -> tuple[float, Vector, Vector]:
    """The mass, the centre of mass, and the inertia about it by the parallel axis theorem."""
    masses = np.array([body.mass for body in bodies])
    centres = np.reshape([body.centre - origin for body in bodies], (-1, 3))
    centre = masses @ centres / masses.sum() if masses.any() else np.zeros(3)
    spread = masses * (centres - centre).T @ (centres - centre)
    inertia = sum(body.inertia for body in bodies) + np.trace(spread) * np.eye(3) - spread
    return float(masses.sum()), centre, inertia
