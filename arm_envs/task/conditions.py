"""An episode's disturbances, as functions of its key and step. So they need no storage."""

import math

import numpy as np

from arm_envs.compiled.draws import normal_pair, subkey, uniform
from arm_envs.compiled.jit import Record, Vector, compiled, inlined
from arm_envs.compiled.small import copy, join, view, zeros_like

# Each has a stream of its own, so switching one on changes no other.
START, PAYLOAD, MISMATCH, NOISE, DELAY, PUSH = range(6)


@inlined
def _stream(task: Record, episode: Record, kind: int) -> tuple[bool, np.uint64]:
    """Whether this kind of disturbance is on in the episode, and the key to draw it with."""
    key = subkey(episode.key, kind)
    return uniform(key, 0, 0.0, 1.0) < task.probability, subkey(key, 1)


@inlined
def payload(task: Record, episode: Record) -> float:
    on, key = _stream(task, episode, PAYLOAD)
    return uniform(key, 0, task.least_payload, task.most_payload) if on else 0.0


@compiled
def scales(task: Record, episode: Record) -> tuple[Vector, Vector]:
    """Factors on the links' masses and on the joints' damping."""
    on, key = _stream(task, episode, MISMATCH)
    spread = task.mismatch if on else 0.0
    masses, damping = zeros_like(view(episode.q)), zeros_like(view(episode.q))
    for i in range(len(masses)):
        masses[i] = 1.0 + uniform(key, 2 * i, -spread, spread)
        damping[i] = 1.0 + uniform(key, 2 * i + 1, -spread, spread)
    return masses, damping


@compiled
def hand_force(task: Record, episode: Record) -> Vector:
    """The force on the hand during the coming step: the push, and the user's own."""
    on, key = _stream(task, episode, PUSH)
    force = copy(view(episode.force))
    if on and task.push_start <= episode.steps < task.push_stop:
        direction = uniform(key, 0, -math.pi, math.pi)
        force += task.push * join(math.cos(direction), math.sin(direction))
    return force


@inlined
def delay(task: Record, episode: Record) -> int:
    on, _ = _stream(task, episode, DELAY)
    return task.delay if on else 0


@compiled
def sensed(task: Record, episode: Record) -> tuple[Vector, Vector]:
    """q and q̇ as the sensors give them."""
    on, key = _stream(task, episode, NOISE)
    q, dq = copy(view(episode.q)), copy(view(episode.dq))
    for i in range(len(q) if on and task.noisy else 0):
        on_angle, on_speed = normal_pair(key, episode.steps * len(q) + i)
        q[i] += task.angle_noise * on_angle
        dq[i] += task.speed_noise * on_speed
    return q, dq
