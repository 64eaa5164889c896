"""The PyTorch arm that peers are timed on is our arm."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from arm_envs import THREE_LINK
from benchmarks.speed.torch_arm import stepper


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-11), (torch.float32, 1e-3)])
def test_it_steps_as_the_arm_does(dtype, tolerance):
    given = np.random.default_rng(0).uniform(-3, 3, (3, 5, 3))
    found = torch.stack(stepper(dtype)(*torch.tensor(given, dtype=dtype)))
    assert found.dtype == dtype
    assert_allclose(found, THREE_LINK.step(*given), atol=tolerance)


def test_its_derivatives_are_the_arms():
    given = np.random.default_rng(1).uniform(-3, 3, (3, 3))
    found = torch.autograd.functional.jacobian(
        lambda x: torch.cat(stepper(torch.float64)(*x[:, None])), torch.tensor(given)
    )
    assert_allclose(found.reshape(6, 9), np.hstack(THREE_LINK.linearize(*given)), atol=1e-10)
