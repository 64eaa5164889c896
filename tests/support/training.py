"""Helpers for the tests that train."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest

from benchmarks.train import recipes, runs


@pytest.fixture
def small_recipes(monkeypatch):
    monkeypatch.setattr(runs, "SEGMENTS", 3)
    monkeypatch.setattr(runs, "VALIDATION_EPISODES", 4)
    for name, recipe in recipes.RECIPES.items():
        small = {"learning_starts": 100, "buffer_size": 1000} if name in ("sac", "td3") else {}
        small |= {"window": 5} if recipe.model_based else {"batch_size": 32}
        changed = dataclasses.replace(recipe, envs=4, **small)
        monkeypatch.setitem(recipes.RECIPES, name, changed)


def weights(folder):
    with np.load(Path(folder, "policy.npz")) as arrays:
        return dict(arrays)
