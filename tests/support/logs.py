"""Logs of simulated arms, for the tests of `identify`."""

import itertools
from pathlib import Path

import numpy as np
from support import changed

SIZES = ("masses", "com", "inertias", "armature", "damping", "friction")


def record(arm, seed=0, seconds=10.0, rate=100, latency=0.0, jitter=0.0, push=None):
    """Time, q, q̇ and u of an arm under a soft PD controller and sines. `push(t)` is not logged."""
    random, n = np.random.default_rng(seed), arm.n_links
    time = np.cumsum(random.uniform(1 - jitter, 1 + jitter, round(seconds * rate)) / rate)
    rates, phases = random.uniform(1, 9, (3, n)), random.uniform(0, 7, (3, n))
    q, dq = np.clip(np.r_[-1.0, np.full(n - 1, 0.4)], arm.min_angle, arm.max_angle), np.zeros(n)
    home, rows, substeps = q, [], int(np.ceil(400 / rate))
    for step, (now, then) in enumerate(itertools.pairwise(time)):
        goal = home + 0.7 * np.sin(rates * now + phases).sum(axis=0)
        wanted = (25 * (goal - q) - 4 * dq) * (arm.max_torque > 0)
        u = arm.mass_matrix(q) @ wanted + 0.7 * arm.gravity_torque(q)
        u = (u + arm.friction * np.tanh(goal - q)) * (arm.max_torque > 0)
        rows.append((q, dq, u))
        acting = rows[max(0, step - round(latency * rate))][2] + (push(now) if push else 0)
        q, dq = arm.step(q, dq, acting, float(then - now), substeps)
    return time[:-1], *map(np.array, zip(*rows, strict=True))


def sweeps(arm, seed, pace, seconds=20.0):
    """Time, q, q̇ and q̈ under a perfect position loop, with sines of about `pace` rad/s."""
    random, time = np.random.default_rng(seed), np.arange(0, seconds, 0.01)
    rates = pace * random.uniform(0.4, 1.6, (3, arm.n_links))
    waves = 0.45 * np.exp(1j * (rates * time[:, None, None] + random.uniform(0, 7, rates.shape)))
    q, dq, ddq = (((1j * rates) ** order * waves).imag.sum(axis=1) for order in range(3))
    return time, arm.home + q, dq, ddq


def noisy(log, seed=0, angle=1e-3, speed=0.02, torque=0.01):
    random, (time, q, dq, u) = np.random.default_rng([seed, 1]), log
    scales = (angle, speed, torque * u.std(axis=0))
    return time, *(
        x + s * random.normal(size=q.shape) for x, s in zip((q, dq, u), scales, strict=True)
    )


def as_text(log):
    time, *parts = log
    kept = {
        name: part for name, part in zip(("q", "dq", "u"), parts, strict=True) if part is not None
    }
    names = [f"{name}{joint}" for name, part in kept.items() for joint in range(part.shape[1])]
    rows = [",".join(f"{x:.6f}" for x in row) for row in np.column_stack([time, *kept.values()])]
    return "\n".join([",".join(["time", *names]), *rows, ""])


def save(path, log):
    Path(path).write_text(as_text(log))
    return path


def misjudged(arm, seed):
    """Each parameter three times too large or too small."""
    random = np.random.default_rng([seed, 2])
    sizes = {
        name: getattr(arm, name) * 3.0 ** random.choice([-1, 1], arm.n_links) for name in SIZES
    }
    return changed(arm, com_offset=0.0, **sizes)


def model_errors(fitted, true):
    """Of M and g as shares, in the worst of many poses. g is relative to its RMS size."""
    poses = np.random.default_rng(0).uniform(-np.pi, np.pi, (200, true.n_links))
    mass, gravity = true.mass_matrix(poses), true.gravity_torque(poses)
    norm = np.linalg.norm
    return (
        np.max(norm(fitted.mass_matrix(poses) - mass, axis=(1, 2)) / norm(mass, axis=(1, 2))),
        norm(fitted.gravity_torque(poses) - gravity, axis=1).max()
        / (norm(gravity) / 200**0.5 or 1),
    )
