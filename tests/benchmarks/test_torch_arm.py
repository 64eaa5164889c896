"""The PyTorch arm that peers are timed on is our arm."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from support import irregular_arm

from benchmarks.speed import torch_arm


@pytest.mark.parametrize("links", [2, 3])
def test_it_steps_as_the_arm_does(links):
    arm = irregular_arm(0, links)
    given = np.random.default_rng(0).uniform(-3, 3, (3, 5, links))
    for dtype, tolerance in (torch.float64, 1e-11), (torch.float32, 1e-3):
        found = torch.stack(torch_arm.step(arm, *torch.tensor(given, dtype=dtype)))
        assert found.dtype == dtype
        assert_allclose(found, arm.step(*given), atol=tolerance)


def test_its_derivatives_are_the_arms_also_after_a_call_for_inference():
    arm, given = irregular_arm(1, 3), np.random.default_rng(1).uniform(-3, 3, (3, 3))
    with torch.inference_mode():
        torch_arm.step(arm, *torch.tensor(given)[:, None])
    found = torch.autograd.functional.jacobian(
        lambda x: torch.cat(torch_arm.step(arm, *x[:, None])), torch.tensor(given)
    )
    assert_allclose(found.reshape(6, 9), np.hstack(arm.linearize(*given)), atol=1e-10)


@pytest.mark.parametrize("change", [{"friction": 0.1}, {"max_angle": [None, 1.0]}])
def test_it_refuses_what_it_does_not_model(change):
    with pytest.raises(ValueError, match="no friction and no stops"):
        torch_arm.step(irregular_arm(0, 2, **change), *torch.zeros(3, 1, 2))
