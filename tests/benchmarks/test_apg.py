import dataclasses
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import agents
from agents.learned import features
from agents.learned.policy import Policy
from benchmarks.common.scoring.episodes import play
from benchmarks.common.tasks import choose_task
from benchmarks.train import apg, objectives, recipes, runs
from benchmarks.train.apg import Muon
from benchmarks.train.checkpoint import Checkpoint

pytestmark = pytest.mark.usefixtures("blank_charts")


each_task = pytest.mark.parametrize(
    "env_id", ["Arm3Link-v0", "Arm3LinkTrack-v0", "Arm3LinkObstacles-v0"]
)


def learner_for(env_id):
    task = choose_task(env_id, None)
    recipe = dataclasses.replace(recipes.recipe_for("apg", task.definition), envs=11, window=4)
    run = Checkpoint("apg", env_id, task.arm, 0, recipe)
    return apg.Learner(run, task, 0, 0), run


@each_task
def test_the_outputs_are_the_policys_inputs_with_their_true_gradient(env_id, monkeypatch):
    monkeypatch.setattr(objectives, "MAX_RATIO", 1e9)
    (learner, run), random = learner_for(env_id), np.random.default_rng(0)
    seen = [learner.env.step(random.uniform(-1, 1, (11, 3)))[0] for _ in range(3)][-1]
    x = torch.tensor(np.hstack([learner.env.q, learner.env.dq]), requires_grad=True)

    def outputs(x):
        return learner.objective.outputs(learner.env, seen, None, x, None, None)[1]

    inputs = np.empty((11, learner.input_size), np.float32)
    features.write_rows(features.settings_for(learner.task.definition, 0.02), seen, inputs)
    assert_allclose(outputs(x).detach()[:, : learner.input_size], inputs, atol=2e-5)
    assert_allclose(
        Policy(learner.policy(run)).predict(seen)[0], learner._act(outputs(x)).detach(), atol=1e-5
    )

    weights, way = (
        torch.tensor(random.normal(size=outputs(x).shape)),
        torch.tensor(random.normal(size=x.shape)),
    )
    (outputs(x) * weights).sum().backward()
    slopes = ((outputs(x + 3e-4 * way) - outputs(x - 3e-4 * way)) * weights).sum(1) / 6e-4
    assert_allclose((x.grad * way).sum(1), slopes.detach(), rtol=0.02, atol=0.05)


def test_one_arms_wild_gradient_is_limited_by_those_that_are_not_zero():
    learner, _ = learner_for("Arm3Link-v0")
    env, x = learner.env, torch.zeros(11, 6, requires_grad=True)
    passed = learner.objective.outputs(env, env.observe(), None, x, None, None)[0]
    (passed * torch.tensor([1e6] + [1.0] * 3 + [0.0] * 7)[:, None]).sum().backward()
    assert_allclose(x.grad[:, 0], [5] + [1] * 3 + [0] * 7, rtol=1e-5)


@pytest.mark.parametrize("shape", [(12, 5), (5, 12), (8, 8)])
def test_muon_steps_as_pytorchs_does_but_for_its_rounding(shape):
    torch.manual_seed(0)
    ours, theirs = (torch.zeros(shape, requires_grad=True) for _ in range(2))
    optimizers = [
        Muon([ours]),
        torch.optim.Muon([theirs], weight_decay=0, momentum=0.9, adjust_lr_fn="match_rms_adamw"),
    ]
    for gradient in [torch.zeros(shape), *torch.randn(6, *shape)]:
        ours.grad, theirs.grad = gradient.clone(), gradient.clone()
        for optimizer in optimizers:
            optimizer.param_groups[0]["lr"] = 0.1
            optimizer.step()
    assert (ours - theirs).norm() < 0.03 * theirs.norm()
    torch.testing.assert_close(*(each.state_dict()["state"] for each in optimizers))


def test_it_learns_to_reach_in_seconds_and_is_labelled(cli, monkeypatch):
    monkeypatch.setattr(runs, "SEGMENTS", 2)
    assert cli("train --algo apg --steps 600000")[0] == 0
    task = choose_task(None, None)
    scores = play(task, agents.load("runs/apg", task.arm), 0, 200).scores
    assert scores["success"].mean() >= 0.95 and scores["settle_time"].mean() < 0.5
    assert "model-based" in cli("run --env Arm3Link-v0 --agents runs/apg --episodes 2")[1]


def test_it_goes_on_when_an_arm_spins_out_of_control(cli, monkeypatch):
    monkeypatch.setattr(runs, "SEGMENTS", 1)
    Path("bare.toml").write_text("lengths = [0.1, 0.1, 0.1]\nmasses = 0.3\nmax_torque = 30")
    assert cli("train --algo apg --arm bare.toml --steps 10000")[0] == 0
