import json
import re
import shutil

import gymnasium as gym
import numpy as np
import pytest
from support import STOCK_ENVS, output_of

import agents
import benchmarks
from agents.loading import SHIPPED, find_policies
from arm_envs import THREE_LINK
from benchmarks.common.scoring.episodes import play
from benchmarks.common.tasks import choose_task


@pytest.mark.parametrize("env_id", STOCK_ENVS)
@pytest.mark.parametrize(
    ("name", "floor"), [("ppo", 0.97), ("sac", 0.9), ("td3", 0.9), ("apg", 0.995)]
)
def test_three_seeds_are_shipped_and_reach(name, floor, env_id):
    task = choose_task(env_id, None)
    assert list(find_policies(name, task.definition, 0.02)) == [0, 1, 2]
    policies = [agents.load(name, task.arm, seed) for seed in range(3)]
    assert np.mean([play(task, each, 0, 300).scores["success"] for each in policies]) >= floor
    for seed, training in enumerate(policy.training for policy in policies):
        assert (training["seed"], training["curve"][-1]["steps"]) == (seed, training["steps"])
        assert training["steps"] >= training["recipe"]["steps"]


@pytest.mark.parametrize("env_id", STOCK_ENVS)
def test_the_robust_policy_copes_with_a_delay(env_id):
    task = choose_task(env_id, None).under("delay")
    plain, robust = (
        play(task, agents.load(n, task.arm), 0, 300).scores for n in ("ppo", "ppo-robust")
    )
    assert robust["success"].mean() > max(0.85, plain["success"].mean())


@pytest.mark.parametrize("env_id", STOCK_ENVS)
@pytest.mark.parametrize("scenario", ["nominal", "hardware"])
def test_the_hardware_policy_succeeds_with_and_without_flaws_and_is_calm(env_id, scenario):
    task = choose_task(env_id, None).under(scenario)
    for seed in range(3):
        policy = agents.load("ppo-hardware", task.arm, seed)
        assert policy.training["steps"] >= policy.training["recipe"]["steps"]
        scores = play(task, policy, 0, 500).scores
        assert scores["success"].mean() >= 0.95 and scores["chatter"].mean() < 0.1


def test_apg_settles_nearly_as_soon_as_ilqr_and_comes_to_rest():
    task = choose_task("Arm3Link-v0", None)
    for seed in range(3):
        scores = play(task, agents.load("apg", task.arm, seed), 0, 300).scores
        assert scores["settle_time"].mean() < 0.31 and scores["chatter"].mean() < 0.06


@pytest.mark.parametrize(
    "folder",
    [
        f"{path.parent.name}/{path.name}"
        for path in sorted(SHIPPED.glob("*/*"))
        if "Track" not in path.name
    ],
)
def test_they_stay_on_the_target_for_half_a_minute_and_come_to_rest(folder):
    name, env_id, action = re.fullmatch(r"(.*)/(.*-v0)-?(.*)", folder).groups()
    env = gym.make_vec(env_id, 200, action=action or "torque", max_episode_steps=-1)
    held, speeds = [], []
    for seed in find_policies(name, env.definition, env.dt):
        policy, state, successes = agents.load(name, env, seed), None, []
        observations = env.reset(seed=200 * seed)[0]
        for _ in range(1500):
            actions, state = policy.predict(observations, state)
            observations, *_, info = env.step(actions)
            successes.append(info["is_success"])
        reached, *later = successes[gym.spec(env_id).max_episode_steps - 1 :]
        held.extend(np.all(later, axis=0)[reached])
        speeds.extend(abs(env.dq[reached]).max(axis=1))
    assert len(held) > 180 and np.mean(held) >= 0.99
    assert np.median(speeds) < 1e-3 and np.quantile(speeds, 0.98) < 0.1
    assert not env.arm.is_spatial or np.quantile(speeds, 0.98) < 0.02


def test_policies_run_without_pytorch():
    program = """
        import sys, gymnasium as gym, agents, benchmarks
        benchmarks.evaluate(["ppo", "sac", "apg"], "Arm2Link-v0", episodes=2)
        print("torch" in sys.modules)
    """
    assert output_of(program) == "False"


def test_another_arm_time_step_or_seed_is_refused():
    others = THREE_LINK.replace(lengths=[0.3] * 3), THREE_LINK.replace(max_torque=9)
    for env in (*others, gym.make("Arm3Link-v0", dt=0.01)):
        with pytest.raises(ValueError, match="not trained for this arm"):
            agents.load("ppo", env)
    with pytest.raises(ValueError, match="0, 1, 2"):
        agents.load("ppo", THREE_LINK, seed=3)


def test_on_other_masses_a_policy_plays_with_a_note():
    heavier = THREE_LINK.replace(masses=1.05 * THREE_LINK.masses, friction=0.01)
    seen = gym.make("Arm3Link-v0").reset(seed=0)[0]
    own = agents.load("apg", THREE_LINK)
    with pytest.warns(UserWarning, match="moves differently"):
        assert (agents.load("apg", heavier).predict(seen)[0] == own.predict(seen)[0]).all()
        named, given = benchmarks.evaluate({"a": "apg", "b": own}, arm=heavier, episodes=10)
    assert "moves differently" in named["note"]
    assert named["success_rate"] > 0.8 and given["success_rate"] > 0.8


def test_a_folder_gives_its_first_seed_whichever_that_is(tmp_path):
    for seed in (2, 1):
        shutil.copytree(SHIPPED / f"ppo/Arm3Link-v0/seed{seed}", tmp_path / f"seed{seed}")
        assert agents.load(tmp_path, THREE_LINK).training["seed"] == seed
    assert agents.load(tmp_path, THREE_LINK, seed=2).training["seed"] == 2
    for folder in (tmp_path, tmp_path / "seed2"):
        with pytest.raises(ValueError, match="Unknown seed"):
            agents.load(folder, THREE_LINK, seed=0)


def cut(path):
    path.write_bytes(path.read_bytes()[:500])


def changed(**changes):
    return lambda path: path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.parametrize(
    ("file", "damage", "cause"),
    [
        ("policy.npz", cut, "cut short"),
        ("policy.json", cut, "cut short"),
        ("policy.npz", lambda path: path.unlink(), "no policy.npz"),
        ("policy.npz", lambda path: np.savez(path, mean=np.array([{}])), "damaged"),
        ("policy.json", changed(format=99), "format 99.*upgrade"),
        ("policy.json", changed(history=1), "do not fit"),
        ("policy.json", changed(layers=9), "missing"),
    ],
)
def test_a_damaged_policy_is_explained(file, damage, cause, tmp_path):
    folder = shutil.copytree(SHIPPED / "ppo" / "Arm3Link-v0" / "seed1", tmp_path / "policy")
    assert agents.load(folder, THREE_LINK).training["seed"] == 1
    damage(folder / file)
    with pytest.raises(ValueError, match=cause):
        agents.load(folder, THREE_LINK)


@pytest.mark.parametrize("env_id", ["Arm2LinkTrack-v0", "Arm3LinkTrack-v0", "Arm3LinkObstacles-v0"])
@pytest.mark.parametrize("name", ["ppo", "apg"])
def test_three_seeds_are_shipped_for_the_other_tasks(name, env_id):
    task = choose_task(env_id, None)
    for seed in range(3):
        policy = agents.load(name, task.make(), seed)
        assert policy.training["env"] == env_id
        assert policy.training["steps"] >= policy.training["recipe"]["steps"]
        floor = 0.85 if (name, task.name) == ("ppo", "obstacles") else 0.9  # its mean is 0.9
        assert play(task, policy, 0, 200).scores["success"].mean() >= floor


def test_a_reaching_policy_sees_only_the_target_of_another_task():
    env = gym.make("Arm3LinkObstacles-v0")
    observation, _ = env.reset(seed=0)
    blind, reaching = agents.load("ppo-robust", env), agents.load("ppo-robust", THREE_LINK)
    np.testing.assert_equal(blind.predict(observation), reaching.predict(observation[:13]))
