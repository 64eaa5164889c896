"""An arm that spins out of control is halted, and must gain nothing by that."""

import json

import gymnasium as gym
import numpy as np
import pytest

import agents
import benchmarks
from arm_envs import Arm
from arm_envs.task import reach
from benchmarks.common.scoring.episodes import play
from benchmarks.common.tasks import TUNING_SEED, choose_task
from benchmarks.tune.objective import Objective

pytestmark = pytest.mark.usefixtures("blank_charts")
BARE = Arm([0.3, 0.3], 1, 400, gravity=0)
TASK = choose_task(None, BARE)


class Reckless:
    """In all rows but the first, full torque until the arm is halted. Then PD, which arrives."""

    takes_batches = True

    def __init__(self, env):
        self.pd = agents.PD(env)

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        actions = self.pd.predict(observation)[0]
        if observation.ndim == 1:
            return actions, None
        speeds = np.abs(observation[:, 4:6]).max(axis=1)
        wild, before = state or (np.arange(len(speeds)) > 0, speeds)
        wild = wild & ~((before > 20) & (speeds < 1e-3))
        actions[wild] = 1.0
        return actions, (wild, speeds)


def test_from_its_divergence_on_an_episode_scores_the_worst():
    played = play(TASK, Reckless(TASK.make()), 0, 4)
    assert played.scores["diverged"].tolist() == [False, True, True, True]
    assert played.scores["final_error"][0] < 1e-4 and len(played.pictured[0][0].hand) == 101
    for row in 1, 2, 3:
        env, rewards = TASK.make(), []
        env.reset(seed=row)
        with pytest.raises(ValueError, match="diverged"):
            for _ in range(100):
                rewards.append(env.step(np.ones(2))[1])
        steps, scores = len(rewards), played.scores[row]
        farthest = 0.6 + np.linalg.norm(env.unwrapped.target)
        assert played.distances[steps:, row] == pytest.approx(farthest)
        assert (scores["final_error"], scores["effort"]) == pytest.approx((farthest, 1))
        assert scores["return"] == pytest.approx(sum(rewards) - 2 * (100 - steps))
        assert scores["chatter"] == pytest.approx(2 * min(100 - steps, 99) / 99)
        assert (scores["success"], scores["settle_time"]) == (False, 2.0)
        assert len(played.pictured[row][0].hand) == steps + 1


@pytest.mark.parametrize("length", [0.01, 0.3, 10.0])
def test_no_step_earns_as_little_as_a_diverged_one(length):
    env = gym.make("ArmReach-v0", arm=Arm([length] * 2, 1, 1e-6, gravity=0))
    env.reset(options={"q": [0, 0], "target": [-2 * length, 0]})
    assert reach.define(env.unwrapped.arm).worst_reward < env.step(np.ones(2))[1] < -1


@pytest.mark.draws
def test_a_mostly_diverged_run_shows_a_bad_error_in_valid_json(tmp_path):
    benchmarks.evaluate(Reckless, arm=BARE, episodes=4, out=tmp_path)
    text = (tmp_path / "results.json").read_text()
    (result,) = json.loads(text, parse_constant=pytest.fail)["results"]
    assert result["diverged"] == 3 and result["final_error_median"] > BARE.reach
    assert "spun out of control" in (tmp_path / "report.html").read_text("utf-8")


def test_the_tuning_loss_counts_a_diverged_episode_as_imprecise(monkeypatch):
    monkeypatch.setattr(Objective, "build", lambda *_: Reckless(TASK.make()))
    monkeypatch.setattr(Objective, "options", lambda *_: {})
    settle = play(TASK, Reckless(TASK.make()), TUNING_SEED, 4).scores["settle_time"].mean()
    for_failures = 0.75 * (10 + 100)
    assert Objective("pd", TASK, 4, 0)({}) > settle + for_failures + 0.2


@pytest.mark.parametrize(
    ("torque", "cause"), [(100, "spun the arm up"), (1e5, "too strong for dt")]
)
def test_the_error_tells_a_spin_from_a_step_that_is_too_long(torque, cause):
    arm = Arm([0.3, 0.3], 1, torque, gravity=0)
    env = gym.make("ArmReach-v0", arm=arm).unwrapped
    env.reset(seed=0)
    with pytest.raises(ValueError, match=cause):
        for _ in range(1000):
            env.step(np.ones(2))
