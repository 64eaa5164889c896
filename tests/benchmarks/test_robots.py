"""The commands on spatial arms. All have seven joints, so that they share compiled kernels."""

import csv
import itertools
import json
import re
from pathlib import Path
from types import SimpleNamespace

import minari
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from support import changed, episodes_of

import agents
import benchmarks
from agents import sb3_model
from agents.gain_file import read_gains
from arm_envs import PANDA, TWO_LINK, SpatialArm
from arm_envs.loading import load_arm
from benchmarks.common.scoring.episodes import play
from benchmarks.common.scoring.settle_bound import settle_bound
from benchmarks.common.tasks import choose_task
from benchmarks.random_arms import random_robot
from benchmarks.record import recording
from benchmarks.run import evaluation
from benchmarks.tune import search

pytestmark = pytest.mark.usefixtures("blank_charts")


def test_random_robots_are_seeded_strong_enough_and_can_be_controlled():
    assert random_robot(0, 7) == random_robot(0, 7) != random_robot(1, 7)
    for arm in (random_robot(seed, 7) for seed in range(4)):
        poses = np.random.default_rng(1).uniform(arm.min_angle, arm.max_angle, (2000, 7))
        assert (np.abs(arm.gravity_torque(poses)) < arm.max_torque).all()
        assert np.isfinite(arm.speed_limit).all() and arm.armature.all()
        assert load_arm(json.loads(json.dumps(arm.to_dict()))) == arm
        assert benchmarks.evaluate("pd", arm=arm, episodes=10)[0]["success_rate"] == 1


def test_a_stock_arm_goes_by_its_name_whatever_files_there_are(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert choose_task("ArmTrack-v0", Path("Panda")).arm == choose_task("ArmPose-v0", None).arm
    assert choose_task("ArmPose-v0", random_robot(0, 7)).arm == random_robot(0, 7)
    Path("panda").write_text("lengths = [0.5, 0.4]\nmasses = 1\nmax_torque = 9")
    assert choose_task(None, "panda").arm.n_links == 7


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("run --arm pandas", "none of the stock arms .*panda, ur5e"),
        ("run --arm two_link --env ArmPose-v0 --agents pd", "needs a SpatialArm"),
        ("run --arm ur5e --env ArmPanda-v0", "give your arm to ArmReach-v0"),
        ("run --env ArmPanda-v0 --agents sac", "not trained for this arm.* on Arm2Link-v0"),
        ("run --env ArmPose-v0 --scenario center-out", "is for reaching"),
    ],
)
def test_what_cannot_work_is_refused_with_a_reason(line, reason, cli):
    code, _, error = cli(line)
    assert code == 1 and re.search(f"error: .*{reason}", error)


def test_a_robots_default_agents_include_only_the_policies_for_it_and_its_task(monkeypatch):
    monkeypatch.setattr(evaluation, "default_controllers", lambda _: [])
    assert "apg" in evaluation.default_specs([choose_task("ArmPanda-v0", None)])
    for task in choose_task("ArmPose-v0", "ur5e"), choose_task(None, random_robot(0, 7)):
        assert evaluation.default_specs([task]) == ["zero", "random"]


def test_an_agent_that_was_built_on_another_robot_is_refused():
    with pytest.raises(ValueError, match="made for another arm"):
        benchmarks.evaluate(agents.PD(PANDA), arm=random_robot(0, 7))


def test_center_out_goes_from_home_to_the_corners_of_a_cube_if_there_is_room():
    task = choose_task("ArmPanda-v0", None).under("center-out")
    played = play(task, agents.PD(PANDA), 0, 8)
    offsets = [scenery["target"] for _, scenery in played.pictured] - PANDA.hand(PANDA.home)
    assert_allclose([episode.q[0] for episode, _ in played.pictured], np.tile(PANDA.home, (8, 1)))
    assert {*map(tuple, np.sign(offsets))} == {*itertools.product((1, -1), repeat=3)}
    assert_allclose(np.abs(offsets), offsets.max())
    assert offsets.max() > 0.05 and played.scores["success"].all()

    flat = choose_task(None, PANDA.replace(axes=[(0, 1, 0)] * 7))
    with pytest.raises(ValueError, match="center-out needs a hand that can move in every"):
        flat.under("center-out")
    assert "center-out" not in [each.scenario_name for each in flat.under_each(["all"])]


def test_a_pose_settles_once_its_angle_does_too():
    task = choose_task("ArmPose-v0", None)
    agent = agents.PD(task.make())
    scores, steps = play(task, agent, 0, 30).scores, episodes_of(agent, task.make_vec(30))

    def settled(outside):
        return [0.02 * (np.flatnonzero(each).max(initial=-1) + 2) for each in outside.T]

    far, turned = steps["distance"] > 0.01, steps["angle"] > 0.05
    assert scores["success"].all() and settled(far) != settled(far | turned)
    assert_allclose(scores["settle_time"], settled(far | turned))
    assert_allclose(scores["final_angle"], steps["angle"][-1])


@pytest.mark.draws
def test_arriving_too_fast_fails_and_every_output_says_so(cli):
    hasty = agents.PD(PANDA.replace(speed_limit=4 * PANDA.speed_limit))
    players = {"pd": "pd", "hasty": SimpleNamespace(predict=hasty.predict)}
    careful, fast = benchmarks.evaluate(players, "ArmPanda-v0", episodes=10, out="out")
    assert careful["overspeed_rate"] == 0 and 0.9 < careful["peak_speed_max"] < 1.1
    assert 0.1 < careful["settle_bound_mean"] < careful["settle_time_mean"]
    assert fast["final_error_median"] < 1e-3 and fast["stuck_rate"] == 0
    assert fast["overspeed_rate"] == pytest.approx(1 - fast["success_rate"]) != 0

    rows = list(csv.DictReader(Path("out/episodes.csv").read_text().splitlines()))
    for row in rows:
        assert (
            (row["overspeed"] == "1") == (float(row["peak_speed"]) > 1.1) == (row["success"] == "0")
        )
        assert row["task"] == "reach" and row["final_angle"] == ""
    page = Path("out/report.html").read_text("utf-8")
    cells = re.findall(r"<td>\s*([^<]*)</td>", page)
    assert f"{careful['settle_bound_mean']:.3f}" in cells
    assert f"{100 * fast['overspeed_rate']:.1f}" in cells


def test_the_tables_have_the_angle_the_bound_and_the_speeds_only_for_a_robot(cli):
    table = cli("run --env ArmPose-v0 --agents pd zero --episodes 3")[1]
    assert re.search(r"error +angle +settle +bound +touched +overspeed +speed", table)
    brief = cli("run --env ArmPose-v0 --agents pd zero --episodes 3 --brief")[1]
    assert "zero: a joint passed 1.1 times its speed limit in 100% of episodes" in brief
    assert not re.search(
        "angle|bound|speed", cli("run --env Arm2Link-v0 --agents pd --episodes 3")[1]
    )


def test_the_settle_bound_is_the_closed_forms_for_joints_that_share_one_axis():
    limits = np.linspace(1.0, 2.5, 7)
    links = [(0, 0, 0.1)] * 6 + [(0.5, 0, 0)]
    joints = {"min_angle": -3, "max_angle": 3, "speed_limit": limits, "home": 0, "armature": 0.1}
    arm, start = SpatialArm(links, [(0, 0, 1)] * 7, 1.0, 10.0, **joints), (0.0,) * 7
    point = (0.5 * np.cos(2.0), 0.5 * np.sin(2.0), 0.6)
    turn = 2.0 - 2 * np.arcsin(0.01 / (2 * 0.5))  # all joints turn at once, to 10 mm short of it
    assert settle_bound(arm, start, point, 0.01) == pytest.approx(turn / limits.sum(), rel=1e-3)
    pose = (*point, *np.roll(Rotation.from_euler("z", 2.06).as_quat(), 1))
    assert settle_bound(arm, start, pose, 0.01) == pytest.approx(2.01 / limits.sum(), rel=1e-3)


def test_the_settle_bound_is_a_grid_searchs_on_a_planar_arm():
    arm, start = changed(TWO_LINK, speed_limit=[1.0, 3.0]), (0.3, 0.4)
    grid = np.stack(np.meshgrid(*[np.linspace(-3, 3, 1500)] * 2), axis=-1).reshape(-1, 2)
    hands, times = arm.hand(grid), np.abs((grid - start) / arm.speed_limit).max(axis=1)
    for target in [(0.2, 0.4), (0.45, -0.1), (0.1, 0.3)]:
        least = times[np.linalg.norm(hands - target, axis=1) < 0.01].min()
        assert settle_bound(arm, start, target, 0.01) == pytest.approx(least, abs=0.005)


def test_gains_are_tuned_on_other_robots_too_and_remember_their_arm(cli, monkeypatch):
    monkeypatch.setattr(search, "HELD_OUT_EPISODES", 5)
    line = "tune --agent pd --env ArmPose-v0 --arm panda --episodes 3 --other-arms 1 --trials"
    assert "overspeed" in cli(line, 2)[1]
    assert read_gains(Path("tuned/pd-panda-pose.toml"))[2] == PANDA
    code, _, messages = cli(line, 3)
    assert code == 0 and "Resuming" in messages
    result = benchmarks.evaluate("tuned/pd-panda-pose.toml", "ArmPose-v0", episodes=2)[0]
    assert result["success_rate"] == 1 and not result["note"]


def test_a_recorded_episode_replays_on_the_recovered_robot(cli, monkeypatch, tmp_path):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    monkeypatch.setattr(recording, "reference_scores", lambda _: {})
    assert cli("record --agent pd --env ArmPose-v0 --episodes 2 --seed 5")[0] == 0
    dataset = minari.load_dataset("arm-envs/ArmPose/nominal/pd-v0")
    env, episode = dataset.recover_environment(), dataset[0]
    seen = [env.reset(seed=50_000_000)[0], *(env.step(action)[0] for action in episode.actions)]
    assert np.array_equal(seen, episode.observations) and env.unwrapped.arm == PANDA
    assert {"angle", "overspeed"} <= episode.infos.keys()


def test_an_sb3_model_shows_whether_it_saw_a_robots_observations_normalised():
    task = choose_task("ArmPanda-v0", None)
    raw = task.make_vec(8).reset(seed=0)[0]
    normalized = (raw - raw.mean(axis=0)) / (raw.std(axis=0) + 1e-8)
    assert sb3_model.saw_normalized(SimpleNamespace(_last_obs=raw), task.definition) is False
    assert sb3_model.saw_normalized(SimpleNamespace(_last_obs=normalized), task.definition)
