import numpy as np
import pytest
from numpy.testing import assert_allclose

from agents import gradients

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
