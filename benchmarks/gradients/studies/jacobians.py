"""How good a Jacobian each kind of direction gives, for the 3-link arm's one-step map."""

from typing import Any

import numpy as np

from agents import gradients
from agents.solvers.directions import KINDS
from arm_envs import THREE_LINK
from benchmarks.common.pages.charts import plot
from benchmarks.common.pages.page import Section
from benchmarks.common.terminal import Table
from benchmarks.gradients.studies.common import Budget

_SIZE = 9
_SAMPLES = (9, 18, 36, 72)
_POINTS = 4  # for each repeat
_C = 1e-3
_NOISE = 1e-4
# The noise, and whether each parameter moves by c (as in SPSA) or the whole step has length c.
_SETTINGS = {
    "No noise, equal step length": (0.0, False),
    "Noise, equal step length": (_NOISE, False),
    "Noise, equal step in each parameter": (_NOISE, True),
}


def errors(budget: Budget) -> Section:
    tables, charts = [], []
    seeds = range(budget.seed * _POINTS, (budget.seed + budget.repeats) * _POINTS)
    for title, (noise, per_parameter) in _SETTINGS.items():
        medians = {
            kind: [
                np.median([_error(kind, n, noise, per_parameter, seed) for seed in seeds])
                for n in _SAMPLES
            ]
            for kind in KINDS
        }
        rows = [[kind, *(f"{error:.1e}" for error in values)] for kind, values in medians.items()]
        tables.append(Table(title, ["directions", *(f"{n} samples" for n in _SAMPLES)], rows))
        axis: dict[str, Any] = {"xlabel": "samples", "ylabel": "relative error", "yscale": "log"}
        charts.append(
            plot(title, {kind: (_SAMPLES, values) for kind, values in medians.items()}, **axis)
        )
    text = (
        f"The median relative error of the 6 × 9 Jacobian, with c = {_C:g} and noise of {_NOISE:g} "
        "on each output. A sample is 2 evaluations. Singular ±1 draws are drawn again."
    )
    return Section("Jacobian error against samples", text, tables, charts)


def _step(x: np.ndarray) -> np.ndarray:
    return np.concatenate(THREE_LINK.step(x[:3], x[3:6], x[6:] * THREE_LINK.max_torque))


def _error(kind: Any, samples: int, noise: float, per_parameter: bool, seed: int) -> float:
    random = np.random.default_rng(seed)
    point = random.uniform(-1, 1, _SIZE) * np.repeat([np.pi, 5.0, 1.0], 3)
    rows = np.zeros((1, _SIZE))
    while np.linalg.matrix_rank(rows) < _SIZE:
        keys = random.integers(2**62, size=samples // _SIZE)
        rows = np.vstack([gradients.directions(kind, _SIZE, _SIZE, key) for key in keys])
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    if per_parameter and kind != "coordinate":
        rows *= _SIZE**0.5
    estimate = gradients.jacobian(
        lambda x: _step(x) + noise * random.normal(size=6), point, rows, _C
    )
    truth = gradients.jacobian(_step, point, c=1e-6)
    return float(np.linalg.norm(estimate - truth) / np.linalg.norm(truth))
