import itertools

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from support import STOPS, changed, irregular_arm, output_of
from torch.autograd import forward_ad
from torch.func import jacfwd, jacrev, jvp

from arm_envs import THREE_LINK, TWO_LINK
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
        lambda *x: step(arm, *x, 0.01, 3), given, check_batched_grad=True, check_forward_ad=True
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


def test_arguments_and_results_may_be_changed_in_place():
    u = TORQUE.clone().requires_grad_()
    given = u * 1
    q, dq = step(THREE_LINK, POSE, np.ones(3), given)
    given.zero_(), q.zero_()
    dq.mul_(2).sum().backward()
    assert_allclose(u.grad, 2 * by_torque().sum(0))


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


POSE, TORQUE, WEIGHTS = [0.1, 0.2, 0.3], *(each.detach().clone() for each in tensors(3)[:2])


def next_dq(u):
    return step(THREE_LINK, POSE, np.ones(3), u)[1]


def by_torque():
    return THREE_LINK.linearize(POSE, np.ones(3), TORQUE)[1][3:]


def by_backward(function):
    """As `jacrev`, but by plain autograd."""
    return lambda x: torch.autograd.functional.jacobian(function, x)


def compiled(function):
    torch.compiler.reset()
    return torch.compile(function, backend="aot_eager")


@pytest.mark.parametrize(
    ("outer", "inner"), list(itertools.product([jacrev, jacfwd, by_backward], [jacrev, jacfwd]))
)
def test_nested_transforms_give_first_derivatives_and_refuse_second_ones(outer, inner):
    def weighted(w, u):
        return w @ torch.vmap(next_dq)(u[None])[0]

    assert_allclose(outer(lambda u: inner(weighted, 0)(WEIGHTS, u))(TORQUE), by_torque())
    assert_allclose(outer(lambda w: inner(weighted, 1)(w, TORQUE))(WEIGHTS), by_torque().T)
    assert_allclose(outer(lambda w: jvp(next_dq, (TORQUE,), (w,))[1])(WEIGHTS), by_torque())
    with pytest.raises(RuntimeError, match="first derivatives only"):
        outer(inner(next_dq))(TORQUE)


def test_no_grad_inside_a_transform_holds_for_the_outer_one_too():
    def weighted(w, u):
        with torch.no_grad():
            fixed = next_dq(u)
        return w @ (fixed + u)

    assert_allclose(jacrev(jacrev(weighted), 1)(WEIGHTS, TORQUE), np.eye(3))


def test_forward_mode_works_under_no_grad_and_refuses_a_second_derivative_there_too():
    with torch.no_grad():
        assert_allclose(jacfwd(next_dq)(TORQUE), by_torque())
        with pytest.raises(RuntimeError, match="first derivatives only"):
            jacfwd(jacfwd(next_dq))(TORQUE)


def test_the_tangent_of_a_gradient_is_refused():
    with forward_ad.dual_level(), pytest.raises(RuntimeError, match="first derivatives only"):
        u = forward_ad.make_dual(TORQUE.clone().requires_grad_(), WEIGHTS)
        torch.autograd.grad(next_dq(u).sum(), u)


def test_a_step_that_needs_no_derivative_is_not_linearised(monkeypatch):
    monkeypatch.setattr(type(THREE_LINK), "linearize", None)
    assert_allclose(torch.vmap(next_dq)(TORQUE[None])[0], next_dq(TORQUE))
    with torch.no_grad():
        next_dq(TORQUE.clone().requires_grad_())


def test_a_compiled_function_gives_each_arms_step_and_gradient():
    def function(arm, q, u, dt):
        return step(arm, q, torch.zeros(arm.n_links), 2 * u, dt)[1]

    function = compiled(function)
    heavier = changed(TWO_LINK, masses=[5, 4])
    for arm, rows, dt in (TWO_LINK, 2, 0.02), (heavier, 2, 0.02), (THREE_LINK, 4, 0.01):
        q, _, u = tensors(rows, n := arm.n_links)
        plain = q.detach(), np.zeros(n), 2 * u.detach(), dt
        (dq := function(arm, q, u, dt)).sum().backward()
        assert_allclose(dq.detach(), arm.step(*plain)[1], rtol=0, atol=0)
        assert_allclose(u.grad, 2 * arm.linearize(*plain)[1][:, n:].sum(1))


@pytest.mark.parametrize("transform", [jacrev, jacfwd])
def test_a_compiled_transform_refuses_a_second_derivative_only_when_asked_for_it(transform):
    function = transform(lambda u: torch.vmap(next_dq)(u[None])[0])
    jacobian = compiled(function)(TORQUE.clone().requires_grad_())
    assert_allclose(jacobian.detach(), by_torque())
    with pytest.raises(RuntimeError, match="first derivatives only"):
        jacobian.sum().backward()


@pytest.mark.filterwarnings("ignore:Dynamo does not know")
def test_a_compiled_function_may_take_the_gradient_itself():
    u = TORQUE.clone().requires_grad_()
    compiled(lambda: next_dq(u).sum().backward())()
    assert_allclose(u.grad, by_torque().sum(0))


def test_dual_tensors_compile():
    def tangent(u):
        with forward_ad.dual_level():
            return forward_ad.unpack_dual(next_dq(forward_ad.make_dual(u, WEIGHTS))).tangent

    assert_allclose(compiled(tangent)(TORQUE), by_torque() @ WEIGHTS.numpy())


def test_a_compiled_function_works_under_a_transform():
    torch.compiler.reset()
    function = torch.compile(next_dq, backend="eager")
    assert_allclose(torch.vmap(function)(TORQUE[None])[0], next_dq(TORQUE))


def test_the_compiler_does_not_detach_a_list_of_tensors():
    torch.compiler.reset()
    with pytest.raises(ValueError, match="u holds several tensors"):
        torch.compile(lambda u: next_dq([*u]), backend="eager")(tensors(3)[0])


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
        print("torch._dynamo" in sys.modules)
    """
    assert output_of(code).split() == ["False", "step", "False"]


def test_a_stiff_arm_gets_its_substeps_with_and_without_the_compiler():
    arm, given = changed(TWO_LINK, damping=20.0), tensors(2)
    exact = arm.step(*(each.detach() for each in given), substeps=1000)
    for function in (step, compiled(step)):
        assert_allclose(torch.stack(function(arm, *given)).detach(), exact, atol=1e-3)
