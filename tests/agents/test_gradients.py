import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds

from agents import gradients

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
each_descent = pytest.mark.parametrize("minimize", [gradients.spsa, gradients.fdsa])

MATRIX = np.random.default_rng(0).normal(size=(4, 6))


def bowl(x):
    return np.sum((x - 1.0) ** 2)


@pytest.mark.parametrize("kind", ["coordinate", "sign", "orthogonal"])
def test_jacobians_agree_with_the_closed_form(kind):
    x, rows = np.linspace(-1, 1, 6), gradients.directions(kind, 6)
    estimate = gradients.jacobian(lambda x: np.sin(MATRIX @ x), x, rows)
    assert_allclose(estimate, np.cos(MATRIX @ x)[:, None] * MATRIX, atol=1e-7)
    assert_allclose(gradients.jacobian(bowl, x, rows), 2 * (x - 1), atol=1e-8)


@pytest.mark.parametrize("size", [1, 2, 3, 9, 60])
def test_orthogonal_directions_are_never_singular(size):
    for seed in range(50):
        rows = gradients.directions("orthogonal", size, seed=seed)
        assert_allclose(rows @ rows.T, np.eye(size), atol=1e-14)


def test_singular_sign_draws_are_detected_exactly_and_as_often_as_expected():
    refused = 0
    for seed in range(1000):
        rows = gradients.directions("sign", 9, 10, seed)
        try:
            gradients.jacobian(np.sum, np.zeros(9), rows)
        except ValueError:
            refused += 1
            assert np.linalg.matrix_rank(rows) < 9
        else:
            assert np.linalg.matrix_rank(rows) == 9
    assert refused == pytest.approx(170, abs=40)


def test_gram_schmidts_worked_values():
    assert_allclose(
        gradients.gram_schmidt([[1, 0.4], [-0.1, 1]])[1], [-0.35862, 0.89655], atol=5e-6
    )
    basis = np.array([[1, 1], [-1, 1]]) / np.sqrt(2)
    assert_allclose(gradients.basis_weights(basis, [0.45, -0.8]), [-0.2475, -0.8839], atol=5e-5)


def test_gram_schmidt_is_stable_for_nearly_dependent_vectors():
    vectors = 1e200 * np.hstack([np.ones((3, 1)), 1e-8 * np.eye(3)])
    basis = gradients.gram_schmidt(vectors, normalize=True)
    assert_allclose(basis @ basis.T, np.eye(3), atol=1e-14)


def test_the_gains_follow_spalls_schedules():
    points = []
    result = gradients.fdsa(
        lambda x: points.append(x[0]) or 3 * x[0], [0], a=2, A=4, c=0.5, iterations=3
    )
    k = np.arange(3)
    assert_allclose(np.diff(result.path[:, 0]), -3 * 2 / (4 + k + 1) ** 0.602)
    assert_allclose(np.subtract(points[::2], points[1::2]) / 2, 0.5 / (k + 1) ** 0.101)


@pytest.mark.parametrize(("minimize", "each"), [(gradients.spsa, 2), (gradients.fdsa, 6)])
def test_it_finds_a_bounded_minimum_counts_its_evaluations_and_stays_inside(minimize, each):
    seen, start = [], np.zeros(3)
    bounds = (-1, [0.5, 2, 2])
    result = minimize(
        lambda x: seen.append(x) or bowl(x), start, a=0.3, iterations=2000, bounds=bounds
    )
    assert_allclose(result.x, [0.5, 1, 1], atol=0.08)
    assert result.evaluations == len(seen) == each * 2000 and result.path.shape == (2001, 3)
    assert np.max(seen, axis=0)[0] <= 0.5 and not start.any() and not result.converged
    stopped = minimize(bowl, start, a=0.3, iterations=2000, tolerance=1e-7)
    assert stopped.converged and len(stopped.path) == stopped.iterations + 1 < 2000
    assert_allclose(stopped.x, 1, atol=1e-4)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: gradients.jacobian(bowl, [0, 0], [[1, 1]]), "Too few directions"),
        (lambda: gradients.jacobian(bowl, [0, 0], [[1, 1], [-1, -1]]), "dependent"),
        (lambda: gradients.jacobian(lambda x: np.nan, [0]), "NaN"),
        (lambda: gradients.spsa(lambda x: np.nan, [0]), "NaN"),
        (lambda: gradients.fdsa(lambda x: x, [0, 0]), "one number"),
        (lambda: gradients.fdsa(bowl, [5], bounds=(0, 1)), "within the bounds"),
        (lambda: gradients.gram_schmidt([[1, 2], [2, 4]]), "dependent: number 1"),
        (lambda: gradients.gram_schmidt([[0, 0]]), "dependent: number 0"),
        (lambda: gradients.basis_weights([[1, 0], [1, 1]], [1, 1]), "orthogonal"),
    ],
)
def test_errors_name_their_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


COARSENINGS = {
    "float32": lambda f: lambda x: f(np.float32(x), np.float32),
    "float16": lambda f: lambda x: f(np.float16(x), np.float16),
    "large offset": lambda f: lambda x: f(x) + 1e12,
}


@pytest.mark.parametrize("name", COARSENINGS)
def test_a_coarse_functions_jacobian_is_right_or_warned_of(name):
    for seed in range(40):
        random = np.random.default_rng(seed)
        weights = random.normal(size=random.integers(1, 4, 2))
        x = random.normal(size=weights.shape[1]) * random.choice([0.1, 1, 30])

        def wave(x, kind=float, weights=weights):
            return np.sin(weights.astype(kind) @ x) + kind(10)

        exact = np.cos(weights @ x)[:, None] * weights
        assert_allclose(gradients.jacobian(wave, x), exact, atol=1e-7)
        with warnings.catch_warnings(record=True, action="always") as told:
            found = gradients.jacobian(COARSENINGS[name](wave), x)
        assert told or np.allclose(found, exact, rtol=0.02, atol=1e-3)
        assert all("Raise c" in str(each.message) for each in told)


def test_float32_is_accurate_and_not_warned_of_with_a_longer_step():
    found = gradients.jacobian(lambda x: np.float32(x) ** 2 + 100, [300.0, 2.0], c=0.01)
    assert_allclose(found, np.diag([600, 4]), rtol=2e-3)


@pytest.mark.parametrize(
    ("function", "x", "c", "exact"),
    [
        (lambda x: 5, [1, 2], 1e-5, [0, 0]),
        (lambda x: x[0], [1, 2], 1e-5, [1, 0]),
        (lambda x: x[0], [1, 2], 0.5, [1, 0]),
        (bowl, [1, 1], 1e-5, [0, 0]),
        (lambda x: x[0] ** 3, [0], 1e-3, [0]),
        (lambda x: np.log(x).sum(), [1e-3, 50], 1e-5, [1000, 0.02]),
        (lambda x: np.sum(np.cos(x) ** 2 + np.sin(x) ** 2), [0.3, 2], 1e-5, [0, 0]),
    ],
)
def test_exact_functions_are_not_warned_of(function, x, c, exact):
    assert_allclose(gradients.jacobian(function, x, c=c), exact, rtol=1e-4, atol=2e-6)


def test_a_smooth_function_takes_two_evaluations_a_row():
    seen = []
    gradients.jacobian(lambda x: seen.append(x) or np.sin(MATRIX @ x), np.linspace(-1, 1, 6))
    assert len(seen) == 12


@each_descent
@pytest.mark.parametrize("tolerance", [0, 1e-6])
@pytest.mark.parametrize(
    ("cost", "start", "cause"),
    [
        (lambda x: 100 * bowl(x), [0, 0, 0], "uphill"),
        (lambda x: 1 - np.exp(-100 * x @ x), [0.05], "uphill"),
        (lambda x: -100 * x @ x, [1], "cannot change"),
        (lambda x: np.float32(bowl(x) + 1e4), [0, 0], "coarse"),
        (lambda x: bowl(x) + 1e20, [0, 0], "coarse"),
    ],
)
def test_a_runaway_or_a_stall_is_not_convergence(minimize, tolerance, cost, start, cause):
    with pytest.warns(UserWarning, match=cause):
        assert not minimize(cost, start, a=0.3, iterations=500, tolerance=tolerance).converged


@each_descent
@pytest.mark.parametrize(
    ("cost", "start"),
    [(bowl, [1, 1]), (lambda x: np.float32(bowl(x) + 1), [0, 0]), (lambda x: max(x[0], 0), [0.3])],
)
def test_a_true_stop_is_convergence(minimize, cost, start):
    seen = []
    options = {"a": 0.3, "iterations": 500, "tolerance": 1e-6}
    result = minimize(lambda x: seen.append(x) or cost(x), start, **options)
    assert result.converged and result.evaluations == len(seen)


@pytest.mark.parametrize(
    ("bounds", "start", "least"),
    [
        (tuple(zip((2, 3), (None, None), (-1, 0), strict=True)), [3, 3, -1], [2, 1, 0]),
        (Bounds([-4, 2], [0, 6]), [-1, 3], [0, 2]),
        ((np.array([-4, 2]), np.array([1, 6])), [0.5, 3], [1, 2]),
        (([-2, -1], [0.5, 2]), [0, 0], [0.5, 1]),
        ((2, None), [3, 3], [2, 2]),
    ],
)
def test_bounds_hold_the_minimum(bounds, start, least):
    found = gradients.fdsa(bowl, start, a=0.5, iterations=200, bounds=bounds)
    assert_allclose(found.x, least, atol=1e-3)


@pytest.mark.parametrize(
    "bounds", [[(-4, 0), (2, 6)], (1, 0), (0, np.nan), (0, 1, 2), (0, [4] * 3)]
)
def test_other_bounds_are_refused(bounds):
    with pytest.raises(ValueError, match=r"tuple \(lower, upper\)"):
        gradients.fdsa(bowl, [0, 3], bounds=bounds)
