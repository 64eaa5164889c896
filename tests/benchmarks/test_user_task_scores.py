"""The scores of a user's Task, against its episodes played one at a time."""

import numpy as np
import pytest

import arm_envs
from benchmarks.common.scoring.episodes import play, summarize
from benchmarks.common.tasks.task import choose_tasks

# It ends at the step that the goal names, or at the 12th, and succeeds if that step is even.
COUNTDOWN = arm_envs.Task(
    draw=lambda arm, rng: {"goal": rng.integers(1, 16, 1).astype(float)},
    cost=lambda s: s.hand,
    success=lambda s: s.step % 2 == 0,
    terminated=lambda s: s.step == s.goal[0],
    steps=12,
)


class Waver:
    def predict(self, observation, **_):
        return 0.3 * np.sin(40 * observation[..., -1:] + observation[..., :2]), None


def test_an_episode_that_terminates_is_scored_up_to_there():
    (task,) = choose_tasks([], arm_envs.TWO_LINK, task=COUNTDOWN)
    played, env = play(task, Waver(), 5, 40), task.make()
    assert {1, 12} < set(played.scores["steps"])
    for scores in played.scores:
        observation, actions, earned, ended = env.reset(seed=int(scores["seed"]))[0], [], 0, False
        while not ended:
            actions.append(Waver().predict(observation)[0])
            observation, reward, terminated, truncated, info = env.step(actions[-1])
            earned, ended = earned + reward, terminated or truncated
        changes = np.abs(np.diff(actions, axis=0))
        assert scores["steps"] == len(actions) and scores["success"] == info["is_success"]
        assert scores["return"] == pytest.approx(earned, 1e-5)
        assert scores["effort"] == pytest.approx(np.mean(np.square(actions)), 1e-5)
        assert scores["chatter"] == pytest.approx(changes.mean() if changes.size else 0, 1e-5)
    assert not played.scores["diverged"].any()
    assert (np.isfinite(played.paths[..., 0]).sum(axis=1) == played.scores["steps"][:8] + 1).all()
    missing = {name for name, value in summarize(played.scores).items() if value is None}
    assert missing == {"final_error_median", "settle_time_mean", "rms_error_mean"}
