"""Arm and gain files, as people save them."""

import inspect
import json
from pathlib import Path

import gymnasium as gym
import pytest
from gymnasium.envs.registration import EnvSpec
from support import changed, irregular_arm

from agents.gain_file import Gains, read_gains, write_gains
from arm_envs import PANDA, SO101, TWO_LINK, UR5E, Arm, SpatialArm, load_arm

pytestmark = pytest.mark.usefixtures("blank_charts")
ARM = "# Zoë’s arm, 0,5 m\nlengths = [0.3, 0.2]\nmasses = [2,1]\nmax_torque = 15\narmature = 0.01\n"
SPATIAL = (
    "links = [[0, 0, 0.3], [0.4, 0, 0]]\naxes = [[0,0,1], [0,1,0]]\nmasses = 2\nmax_torque = 15\n"
)
GAINS = '# réglé\ncontroller = "spsa"\n[options]\na = 2e4\nA = 3\nspeed_weight = 1e-4\n'

SAVES = {
    encoding: lambda text, encoding=encoding: text.encode(encoding)
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
}
SAVES["utf-32-le"] = lambda text: text.encode("utf-32-le")
SAVES["utf-32-be"] = lambda text: text.encode("utf-32-be")
SAVES["crlf"] = lambda text: text.replace("\n", "\r\n").encode("utf-16")
SAVES["cr"] = lambda text: text.replace("\n", "\r").encode()
SAVES["case"] = lambda text: "\n".join(
    line if line[:2] in ("a ", "A ") else line.upper() for line in text.split("\n")
).encode()


@pytest.mark.parametrize("save", SAVES.values(), ids=SAVES)
def test_every_way_of_saving_reads_the_same(save, tmp_path):
    path = tmp_path / "mon bras à moi.toml"
    path.write_bytes(save(ARM))
    assert load_arm(path) == Arm([0.3, 0.2], [2, 1], 15, armature=0.01)
    path.write_bytes(save(SPATIAL))
    assert load_arm(path) == SpatialArm([[0, 0, 0.3], [0.4, 0, 0]], [[0, 0, 1], [0, 1, 0]], 2, 15)
    path.write_bytes(save(GAINS))
    assert read_gains(path) == Gains("spsa", {"a": 2e4, "A": 3, "speed_weight": 1e-4})


@pytest.mark.parametrize(
    ("read", "text", "cause"),
    [
        (load_arm, ARM + "gravity = 9,81", r"line 6: 9,81 .* Write 9\.81"),
        (load_arm, ARM.replace("0.3, 0.2", "0,3, 0,2"), "line 2: 0,3 looks like a decimal comma"),
        (load_arm, ARM.replace("0.3, 0.2", "0,3,0,2"), "line 2: 0,3 looks like a decimal comma"),
        (load_arm, ARM + "damping = [0,5]", "line 6: 0,5 looks like a decimal comma"),
        (load_arm, ARM.replace("lengths", "lenghts"), "Did you mean 'lengths'"),
        (load_arm, ARM.replace("max_torque", "# max_torque"), "'max_torque' is missing"),
        (load_arm, ARM + "Masses = 3", "'masses' is given twice"),
        (load_arm, ARM + "gravity: 3", "line 6"),
        (load_arm, ARM + 'gravity = "9.81"', "gravity must be a finite number"),
        (load_arm, ARM + "damping = [true, 1.0]", "damping"),
        (load_arm, ARM + "format = 99", "format 99.*upgrade"),
        (load_arm, ARM + 'speed_limit = "fast"', "speed_limit is in rad/s"),
        (load_arm, ARM + "base = [0, 0, 1]", "'base' is for the other kind"),
        (load_arm, SPATIAL + "lengths = [1, 1]", "'lengths' is for the other kind"),
        (load_arm, SPATIAL.replace("axes", "# axes"), r"'axes' is missing.* = \[\[0"),
        (load_arm, SPATIAL.replace("0.4, 0, 0", "0,4, 0, 0"), "0,4 looks like a decimal comma"),
        (load_arm, SPATIAL + "damping = [0,5,1]", "links has 2, .*damping has 3"),
        (load_arm, ARM + " " * 2**20, "over the limit"),
        (read_gains, GAINS + "horizon = 1.5", "horizon must be a whole number"),
        (read_gains, GAINS.replace("controller", "# "), "'controller' is missing"),
        (read_gains, GAINS.replace("[options]", ""), r"under \[options\]"),
    ],
    ids=lambda value: value[-20:] if isinstance(value, str) else "",
)
def test_what_is_ambiguous_names_the_file_and_the_mend(read, text, cause, tmp_path):
    (path := tmp_path / "typed.toml").write_text(text, "utf-8")
    with pytest.raises(ValueError, match=f"typed.toml.*{cause}"):
        read(path)


def test_an_arm_file_runs_with_the_substeps_that_it_needs(cli):
    Path("stiff.toml").write_text(
        "lengths = [0.3, 0.1]\nmasses = [1, 0.1]\nmax_torque = 9\ndamping = 0.3"
    )
    assert cli("run --arm stiff.toml --episodes 5 --agents lqr")[0] == 0
    (result,) = json.loads(Path("results/results.json").read_text())["results"]
    assert (result["env"], result["success_rate"]) == ("ArmReach-v0", 1.0)
    assert "not trained for this arm" in cli("run --arm stiff.toml --agents ppo")[2]


@pytest.mark.parametrize("seed", range(3))
def test_written_files_hold_every_argument_of_an_arm(seed, tmp_path):
    stops = {"min_angle": [None, -0.1 * seed, -1.0], "max_angle": [2.0, None, None]}
    arm = irregular_arm(seed, 3, friction=[0.1, 0.0, 0.3], **stops)
    arm = changed(
        arm, max_torque=[9.0, 0.0, 1.0], speed_limit=[2.0, None, 3.0], home=[1, 0.5, -0.25]
    )
    arm = changed(
        arm, joint_names=["épaule 1,2", 'the "elbow" # 0,5', "it's\\"], servo_kp=30, servo_kd=1
    )
    arm = changed(arm, acceleration_limit=[5, None, 1], torque_rate_limit=80, own_angles=True)
    assert arm.to_dict().keys() == inspect.signature(Arm).parameters.keys()
    arm.save(tmp_path / "arm.toml")
    write_gains(tmp_path / "gains.toml", Gains("ilqr", {}, arm))
    assert load_arm(tmp_path / "arm.toml") == read_gains(tmp_path / "gains.toml")[2] == arm
    assert load_arm(tmp_path / "arm.toml").to_dict() == arm.to_dict()


@pytest.mark.parametrize("arm", [PANDA, UR5E, SO101], ids=["panda", "ur5e", "so101"])
def test_a_spatial_arm_is_written_exactly_with_a_line_for_each_link(arm, tmp_path):
    arm = SpatialArm(**arm.to_dict() | {"friction": 1e-7, "gravity": [1 / 3, 0, -9]})
    arm = changed(arm, servo_kp=80, servo_kd=4, acceleration_limit=9, torque_rate_limit=500)
    assert arm.to_dict().keys() == inspect.signature(SpatialArm).parameters.keys()
    arm.save(path := tmp_path / "arm.toml")
    assert load_arm(path).to_dict() == arm.to_dict()
    assert f"\n    {arm.links[2].tolist()},\n" in path.read_text("utf-8")


def test_ratings_make_another_arm_that_moves_alike():
    arm = changed(TWO_LINK, acceleration_limit=[5, None], torque_rate_limit=80, own_angles=True)
    assert arm != TWO_LINK and arm.moves_like(TWO_LINK) and not arm.moves_like(PANDA)


@pytest.mark.parametrize("word", ["inf", "-inf", '"none"', '"None"'])
def test_a_missing_stop_is_infinite_or_none(word, tmp_path):
    lines = f"lengths = [1, 1]\nmasses = 1\nmax_torque = 9\nmin_angle = [{word}, 0]\n"
    (path := tmp_path / "arm.toml").write_text(f"{lines}max_angle = {word}")
    assert load_arm(path) == Arm([1, 1], 1, 9, min_angle=[None, 0])
    path.write_text(f'{lines}max_angle = "90°"')
    with pytest.raises(ValueError, match="max_angle is in rad"):
        load_arm(path)


def test_every_arm_keyword_takes_what_load_arm_takes(tmp_path):
    arm = TWO_LINK.replace(masses=1.5)
    arm.save(path := tmp_path / "arm.toml")
    for source in (arm, arm.to_dict(), path, str(path)):
        assert load_arm(source) == gym.make_vec("ArmReach-v0", 2, arm=source).unwrapped.arm == arm
        spec = gym.make("ArmReach-v0", arm=source).spec
        assert gym.make(EnvSpec.from_json(spec.to_json())).unwrapped.arm == arm
    assert load_arm("Panda") is PANDA
    with pytest.raises(ValueError, match="no file, and none of the stock arms"):
        load_arm("pand")
    with pytest.raises(ValueError, match=r"must end in \.toml"):
        arm.save(tmp_path / "arm.urdf")
