import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from support import STOPS, changed, irregular_arm, output_of

from arm_envs import THREE_LINK
from arm_envs.torch import step


def tensors(*shape, dtype=torch.float64):
    values = np.random.default_rng(0).uniform(0.1, 1, (3, *shape))
    return [torch.tensor(each, dtype=dtype, requires_grad=True) for each in values]


@pytest.mark.parametrize(
    "arm", [irregular_arm(0, 2), irregular_arm(1, 3), changed(THREE_LINK, friction=0.05, **STOPS)]
)
def test_it_is_the_arms_step_and_passes_gradcheck(arm):
    given = tensors(2, 3, arm.n_links)
    expected = arm.step(*(each.detach().numpy() for each in given), 0.01, 3)
    assert_allclose(torch.stack(step(arm, *given, 0.01, 3)).detach(), expected, rtol=0, atol=0)
    assert torch.autograd.gradcheck(
        lambda *x: step(arm, *x, 0.01, 3), given, check_batched_grad=True
    )


def test_a_rollout_with_a_shared_torque_passes_gradcheck():
    def rollout(q, u):
        dq = np.zeros(3)
        for _ in range(4):
            q, dq = step(THREE_LINK, q, dq, u)
        return q

    assert torch.autograd.gradcheck(rollout, (tensors(5, 3)[0], tensors(3)[2]))


def test_float32_stays_float32():
    gradients = []
    for dtype in (torch.float32, torch.float64):
        q, dq = step(THREE_LINK, *(given := tensors(4, 3, dtype=dtype)))
        gradients.append(torch.stack(torch.autograd.grad((q * dq).sum(), given)))
        assert q.dtype == dq.dtype == gradients[-1].dtype == dtype
    assert_allclose(*gradients, rtol=1e-4, atol=1e-5)


def test_function_transforms_give_the_linearisation():
    q, dq, u = (each.detach() for each in tensors(4, 3))
    by_torque = torch.vmap(torch.func.jacrev(lambda *x: torch.cat(step(THREE_LINK, *x)), 2))(
        q, dq, u
    )
    assert_allclose(by_torque, THREE_LINK.linearize(q, dq, u)[1], atol=1e-14)
    u.requires_grad_()
    torch.vmap(lambda u: step(THREE_LINK, q[0], dq[0], u)[1])(u).sum().backward()
    assert_allclose(u.grad, THREE_LINK.linearize(q[0], dq[0], u.detach())[1][:, 3:].sum(1))


def test_a_held_joint_has_no_gradient_by_its_torque():
    arm, u = (
        changed(THREE_LINK, gravity=0, friction=[0, 0, 0.5]),
        torch.tensor([1.0, 0, 0.1], requires_grad=True),
    )
    step(arm, [0, 1, 1], [0, 0, 0], u)[1].sum().backward()
    assert u.grad[2] == 0 and u.grad[0] != 0


def test_second_derivatives_are_refused_and_not_zero():
    q, dq, u = tensors(3)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.functional.hessian(lambda q: step(THREE_LINK, q, dq, u)[1].sum(), q)


@pytest.mark.parametrize(
    ("q", "cause"),
    [
        (torch.zeros(2), "q must have 3 values"),
        ([torch.zeros((), requires_grad=True), 0.0, 0.0], "q holds several tensors.*torch.stack"),
        (torch.zeros(5, 3), "batch dimensions differ"),
        (torch.full((3,), torch.nan), "q must be finite"),
        (torch.zeros(3, dtype=torch.complex64), "float32 or float64"),
    ],
)
def test_bad_input_names_its_cause(q, cause):
    with pytest.raises(ValueError, match=cause):
        step(THREE_LINK, q, *tensors(2, 3)[1:])


def test_pytorch_loads_only_when_asked_for():
    code = """
        import inspect, sys, arm_envs
        inspect.getmembers(arm_envs)
        print("torch" in sys.modules, arm_envs.torch.step.__name__)
    """
    assert output_of(code) == "False step"
