"""Cancelling dry friction, in the direction in which each joint is about to move."""

from agents.model_based.adaptation.layout import Belief
from agents.model_based.model import Situation
from agents.model_based.scales import Scales
from arm_envs.compiled.jit import Matrix, Record, Vector, inlined
from arm_envs.compiled.linalg import factor, solve
from arm_envs.compiled.small import copy, zeros_like
from arm_envs.mechanics.serial_arm import SerialArm


def creeping_speed(arm: SerialArm, scales: Scales, adaptive: bool) -> float:
    """The speed in rad/s below which friction compensation fades out.

    A robot's wrist has much friction for its inertia, and would stick short of its goal. But where
    the friction is only estimated, a sharp switch would chatter.
    """
    return (0.001 if arm.is_spatial and not adaptive else 0.015) * scales.pace


@inlined
def direction(before: Vector, after: Vector, creep: float) -> Vector:
    """The mean of sign(q̇) while q̇ changes evenly, softened near rest."""
    return (before + after) / (abs(before) + abs(after) + creep)


@inlined
def step_inertia(mass: Matrix, damping: Vector, dt: float) -> Matrix:
    """The factors of W, where a torque held for a step changes the speed by about dt·W⁻¹·u."""
    inertia = copy(mass)
    for i in range(len(damping)):
        inertia[i, i] += 0.6 * dt * damping[i]
    factor(inertia)
    return inertia


@inlined
def offset(cancels: bool | None, world: Record, belief: Belief, dq: Vector) -> Vector:
    """The load and friction torque at this speed, or zero if they are not being cancelled."""
    if cancels is None:
        return zeros_like(dq)
    return belief.load - belief.friction * direction(dq, dq, world.creep)


@inlined
def cancelled(
    cancels: bool | None, world: Record, belief: Belief, now: Situation, torque: Vector
) -> Vector:
    """`torque` plus the compensation for the estimated friction and load."""
    if cancels is None:
        return torque
    inertia = step_inertia(now.mass, belief.chain.damping, world.dt)
    next_dq = now.dq + world.dt * solve(inertia, torque - now.bias)
    return torque + belief.friction * direction(now.dq, next_dq, world.creep) - belief.load
