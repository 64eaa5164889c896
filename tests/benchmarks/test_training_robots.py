"""Training on spatial arms. A pose has all of a point's code, and so stands for both."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from support.training import small_recipes  # noqa: F401

import agents
import benchmarks
from agents.learned import features
from agents.learned.policy import Policy
from arm_envs import PANDA, Scene
from benchmarks.common.tasks import choose_task
from benchmarks.train import apg, objectives, recipes
from benchmarks.train.checkpoint import Checkpoint, read_checkpoint
from benchmarks.train.model_free import TrainingEnv, WithShaping
from benchmarks.train.step_gradient import VelocityStep
from benchmarks.train.violations import overspeed_cost, touch_cost


def learner_for(**changes):
    task = choose_task("ArmPose-v0", None)
    recipe = recipes.recipe_for("apg", task.definition)
    run = Checkpoint("apg", task.env, PANDA, 0, dataclasses.replace(recipe, envs=11, **changes))
    return apg.Learner(run, task, run.recipe.steps, 0), run


@pytest.mark.parametrize("env_id", ["ArmPose-v0", "ArmTrack-v0", "ArmObstacles-v0"])
def test_the_features_fill_the_inputs_and_have_the_damped_least_squares_step(env_id):
    task = choose_task(env_id, PANDA)
    env, layout = task.make_vec(3), task.definition.layout
    env.reset(seed=0)
    seen = [env.step(np.full((3, 7), 0.1))[0] for _ in range(3)][-1]
    inputs = np.full((3, features.input_size(layout, True) + 1), np.nan, np.float32)
    features.write_rows(features.settings_for(task.definition, 0.02), seen, inputs)
    assert np.isfinite(inputs[:, :-1]).all() and np.isnan(inputs[:, -1]).all()

    error, jacobian = env.target[0] - PANDA.hand(env.q[0]), PANDA.jacobian(env.q[0])
    if "orientation" in layout:
        wanted = Rotation.from_quat(np.roll(env.orientation[0], -1))
        turn = wanted * Rotation.from_matrix(PANDA.hand_rotation(env.q[0])).inv()
        error = np.r_[error, 0.2 * PANDA.reach * turn.as_rotvec()]
        jacobian = PANDA.spatial_jacobian(env.q[0]) * np.repeat([1, 0.2 * PANDA.reach], 3)[:, None]
    error /= np.hypot(np.linalg.norm(error), 0.2 * PANDA.reach)
    damped = jacobian.T @ jacobian + (0.05 * PANDA.reach) ** 2 * np.eye(7)
    step = np.linalg.solve(damped, jacobian.T @ error)
    windows = np.lib.stride_tricks.sliding_window_view(inputs[0, :-1], 7)
    assert np.abs(windows - step).max(axis=1).min() < 1e-4


def test_apg_differentiates_the_policys_inputs_and_counts_the_angle(monkeypatch):
    monkeypatch.setattr(objectives, "MAX_RATIO", 1e9)
    (learner, run), random = learner_for(window=4), np.random.default_rng(0)
    env, objective = learner.env, learner.objective
    seen, *_, info = [env.step(random.uniform(-0.3, 0.3, (11, 7))) for _ in range(3)][-1]
    x = torch.tensor(np.hstack([env.q, env.dq]), requires_grad=True)

    def outputs(x):
        return objective.outputs(env, seen, None, x, None, None)[1]

    actions = Policy(learner.policy(run)).predict(seen)[0]
    assert_allclose(actions, learner._act(outputs(x)).detach(), atol=1e-5)
    scale, way = (torch.tensor(random.normal(size=each.shape)) for each in (outputs(x), x))
    (outputs(x) * scale).sum().backward()
    slopes = ((outputs(x + 3e-4 * way) - outputs(x - 3e-4 * way)) * scale).sum(1) / 6e-4
    assert_allclose((x.grad * way).sum(1), slopes.detach(), rtol=0.02, atol=0.05)

    objective._recipe = dataclasses.replace(
        run.recipe, log_weight=0, speed_weight=0, smoothing=0, solution_weight=0, rest_weight=0
    )
    loss = objective.loss(env, outputs(x)[None], torch.zeros(1, 11, 7), torch.ones(1, 11))
    distances = np.hypot(info["distance"] / PANDA.reach, 0.2 * info["angle"])
    assert loss.item() == pytest.approx(distances.mean(), rel=1e-4)


def test_apgs_penalty_slows_the_joints():
    peaks = []
    for changes in ({"overspeed_weight": 0.0}, {}):
        learner, _ = learner_for(window=12, steps=8000, layers=(32,), **changes)
        learner.learn()
        learner._reset(np.ones(11, bool))
        speeds = learner._roll_out(learner._act)[3][..., 7:].detach().numpy()
        peaks.append(np.abs(speeds / PANDA.speed_limit).max((0, 2)))
    assert peaks[1].mean() < 0.7 * peaks[0].mean()


def test_a_joint_is_penalised_for_nearing_its_limit_fast_but_not_for_leaving_it():
    q, dq = np.tile(PANDA.home, (4, 1)), np.zeros((4, 7))
    q[1:, 1], dq[:, 1] = PANDA.min_angle[1] + 0.06, [-1.5, -1.5, -0.4, 1.5]
    excess = (1.5 - 0.05 / 0.1) / PANDA.speed_limit[1]
    costs = overspeed_cost(PANDA, torch.tensor(q), torch.tensor(dq))
    assert_allclose(costs, [0, excess**2 / (excess + 0.1), 0, 0], rtol=1e-5)


def test_a_descent_on_the_cost_of_a_touch_frees_the_arm():
    floor, task = Scene(floor=0.0), choose_task("ArmPose-v0", None).definition
    poses = np.random.default_rng(0).uniform(PANDA.min_angle, PANDA.max_angle, (400, 7))
    gaps = PANDA.clearance(poses, floor)
    q = torch.tensor(poses[(gaps < 0) & (gaps > -0.02)], requires_grad=True)
    assert len(q) > 5 and (touch_cost(task, q) > 0).all()
    assert not touch_cost(task, torch.tensor(PANDA.home[None])).any()
    optimizer = torch.optim.Adam([q], lr=0.02)
    for _ in range(30):
        optimizer.zero_grad()
        touch_cost(task, q).sum().backward()
        optimizer.step()
    assert (PANDA.clearance(q.detach().numpy(), floor) > 0).mean() > 0.9


@pytest.mark.parametrize("action", ["velocity", "hand"])
def test_apgs_step_under_velocities_has_about_the_environments_gradient(action):
    env = choose_task("ArmPose-v0", None, action=action).make_vec(4)
    step, way = VelocityStep(env), np.random.default_rng(0).normal(size=env.action_space.shape)

    def moved(size):
        env.reset(seed=0, options={"q": PANDA.home})
        x = torch.Tensor(np.hstack([env.q, env.dq]))
        for _ in range(5):
            _, x, _ = step(None, x, size * torch.Tensor(way))
        return (x[:, :7] - torch.Tensor(PANDA.home.copy())).flatten()

    slopes = torch.autograd.functional.jacobian(moved, torch.tensor(0.01))
    true = moved(0.01) / 0.01
    assert (slopes - true).norm() < 0.25 * true.norm()


def test_apg_draws_a_pose_toward_the_solution_that_is_near_home():
    learner, run = learner_for(window=1)
    env, objective = learner.env, learner.objective
    outputs, actions, active, _ = learner._roll_out(learner._act)
    losses = []
    for weight in (0, 2):
        objective._recipe = dataclasses.replace(run.recipe, solution_weight=weight)
        losses.append(objective.loss(env, outputs, actions, active).item())
    offsets = env.q - PANDA.inverse_kinematics(env.target, PANDA.home, env.orientation)
    expected = 2 * np.hypot(np.linalg.norm(offsets, axis=1), 1).mean()
    assert losses[1] - losses[0] == pytest.approx(expected, rel=1e-4)


def test_model_free_rewards_lose_only_what_the_recipe_charges_for_restlessness():
    task = choose_task("ArmPose-v0", None, action="velocity")
    weights = {"solution_weight": 2.0, "rest_weight": 0.5, "action_rate_weight": 0.0}
    recipe = dataclasses.replace(recipes.RECIPES["ppo"], **weights)
    plain, shaped = TrainingEnv(task, 3, 4), WithShaping(TrainingEnv(task, 3, 4), recipe)
    for env in (plain, shaped):
        env.seed(0)
        env.reset()
    for _ in range(9):
        bare, action = plain.env, np.full((3, 7), 0.4)
        offsets = bare.q - PANDA.inverse_kinematics(bare.target, PANDA.home, bare.orientation)
        lost = plain.step(action)[1] - shaped.step(action)[1]
        for_speed = 0.5 * np.log1p(np.linalg.norm(bare.dq, axis=1) / 0.2)
        assert_allclose(lost - for_speed, 2 * np.hypot(np.linalg.norm(offsets, axis=1), 1), 1e-4)


@pytest.mark.usefixtures("small_recipes")
@pytest.mark.parametrize(
    ("name", "action"),
    [
        ("ppo", "velocity"),
        ("ppo-hardware", "hand"),
        ("sac", "hand"),
        ("td3", "torque"),
        ("apg", "torque"),
        ("apg", "hand"),
    ],
)
def test_a_trained_policy_is_stored_with_its_robot_and_plays(name, action, cli):
    assert cli(f"train --algo {name} --env ArmPose-v0 --steps 300 --action {action}")[0] == 0
    folder = Path("runs", name, f"ArmPose-v0-{action}".removesuffix("-torque"), "seed0")
    run = read_checkpoint(folder / "checkpoint.zip")
    assert run.arm == PANDA and run.action == action
    assert json.loads((folder / "policy.json").read_text())["format"] == 5
    assert benchmarks.evaluate(folder, "ArmPose-v0", episodes=2)[0]["error"] is None
    with pytest.raises(ValueError, match="was trained on the task pose"):
        agents.load(folder, PANDA)
