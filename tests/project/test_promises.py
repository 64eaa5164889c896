"""What a release promises. Add to these fixtures; never change what is in them."""

import dataclasses
import inspect
import json
import re
import shutil
import tomllib
from pathlib import Path

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
from numpy.testing import assert_allclose
from support import FIXTURES, ROOT, changed

import agents
import arm_envs
import arm_envs.sb3
import arm_envs.torch
import benchmarks
from agents.gain_file import read_gains
from agents.specs import resolve
from arm_envs import load_arm
from arm_envs.registration import ENVIRONMENTS, USER_TASK_ENV
from benchmarks.cli import COMMANDS
from benchmarks.common.scenarios import SCENARIOS
from benchmarks.common.tasks import choose_task
from benchmarks.train.checkpoint import read_checkpoint

pytestmark = pytest.mark.usefixtures("blank_charts")
FORMAT_1, FORMAT_2, FORMAT_4 = (FIXTURES / f"format{number}" for number in (1, 2, 4))
OWN = FIXTURES / "format5" / "conditions"
OWN_FLAGS = "--env Arm2Link-v0 --dt 1/30 --tolerance 0.03 --disturbances payload=0:0.2"
SCENE = FIXTURES / "format5" / "scene"
ROBOT = {"arm": FIXTURES / "format5/robot.toml", "scene": FIXTURES / "format5/scene.toml"}
ROBOT_FLAGS = "--env ArmReach-v0 --arm robot.toml --scene scene.toml"


@pytest.fixture(autouse=True)
def robot_files(tmp_path):
    for path in ROBOT.values():
        shutil.copy(path, tmp_path)


def describe(name, thing):
    if not callable(thing) or thing is agents.DriverError:
        return name
    parameters = inspect.signature(thing).parameters.values()
    if hasattr(thing, "Options"):  # these are pinned one by one, since their order means nothing
        parameters = [each for each in parameters if each.kind != each.KEYWORD_ONLY]
        parameters.append(inspect.Parameter("options", inspect.Parameter.VAR_KEYWORD))
    return name + str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def public_interface():
    for module in (arm_envs, arm_envs.sb3, arm_envs.torch, agents, agents.gradients, benchmarks):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            assert thing.__doc__, path
            yield describe(path, thing)
            inherited = name in ("ArmVecEnv", "Result", "Disturbances", "Task", "DriverError")
            for member in dir(thing) if inspect.isclass(thing) and not inherited else ():
                if member == "Options":
                    yield from (
                        f"{path}({each.name}=)" for each in dataclasses.fields(thing.Options)
                    )
                elif not member.startswith("_"):
                    yield describe(f"{path}.{member}", getattr(thing, member))
    for name, command in COMMANDS.items():
        for field in dataclasses.fields(command):
            yield f"arm-bench {name} --{field.name.replace('_', '-')}"
    yield from (f"scenario {name}" for name in SCENARIOS)
    yield from (f"environment {name}" for name in [*ENVIRONMENTS, USER_TASK_ENV])


def test_the_public_interface_is_the_pinned_one():
    now, pinned = set(public_interface()), (FIXTURES / "interface.txt").read_text().splitlines()
    docs = "".join(path.read_text("utf-8") for path in (ROOT / "docs").glob("*.md"))
    for line in now - set(pinned):  # a class's member is promised once the docs show it
        member = re.match(r"[\w.]+\.[A-Z]\w*\.(\w+)", line)
        assert member and not re.search(rf"[.`]{member[1]}\b", docs), line
    for line in (
        set(pinned) - now
    ):  # it may only have gained defaults, and such arguments at its end
        start = re.escape(line[:-1]).replace(",", "(=[^,]+)?,")
        assert any(re.fullmatch(start + r"(, \w+=[^,]+)+\)", each) for each in now), line


def trajectory(env_id, scenario):
    own = (
        {"arm": load_arm(FORMAT_1 / "arm.toml")}
        if "arm" not in ENVIRONMENTS[env_id].options
        else {}
    )
    env = gym.make(env_id, disturbances=SCENARIOS[scenario].disturbances, **own)
    flatten, n = (
        lambda seen: gym.spaces.flatten(env.observation_space, seen),
        env.unwrapped.arm.n_links,
    )
    numbers = [*flatten(env.reset(seed=42)[0])]
    steps = [env.step(0.3 * np.sin(0.3 * step + np.arange(n))) for step in range(60)]
    numbers += [*flatten(steps[-1][0]), sum(step[1] for step in steps), *flatten(env.reset()[0])]
    return [float(number) for number in numbers]


PINNED = [(env_id, "nominal") for env_id in ENVIRONMENTS]
PINNED += [("Arm3Link-v0", name) for name in ("payload", "mismatch", "noise", "delay", "push")]
PINNED += [(f"Arm3Link{task}-v0", "hardware") for task in ("", "Track", "Obstacles")]


@pytest.mark.parametrize(("env_id", "scenario"), PINNED)
def test_seeded_trajectories_are_the_pinned_ones(env_id, scenario):
    pinned = json.loads((FIXTURES / "trajectories.json").read_text())
    assert_allclose(trajectory(env_id, scenario), pinned[f"{env_id} {scenario}"], atol=2e-6)


def test_stored_arm_and_gain_files_open():
    assert (
        load_arm(FORMAT_1 / "arm.toml").to_dict().items()
        >= {
            "lengths": [0.4, 0.3],
            "com": [0.15, 0.1],
            "armature": [0.01, 0.01],
            "gravity": 3.7,
        }.items()
    )
    stored = tomllib.loads((FORMAT_1 / "gains.toml").read_text())
    assert read_gains(FORMAT_1 / "gains.toml")[:3] == ("pd", stored["options"], arm_envs.TWO_LINK)


def test_stored_files_with_stops_friction_and_a_passive_joint_open():
    arm = arm_envs.Arm(
        lengths=[0.31, 0.27, 0.15],
        masses=[1.98, 1.32, 0.5],
        max_torque=[20, 7, 0],
        damping=[1.5, 0.6, 0.1],
        friction=[0.3, 0.1, 0],
        min_angle=[-2.6, 0, None],
        max_angle=[None, 2.6, None],
        com=[-0.02, 0.135, 0.17],
        com_offset=[0.01, -0.02, 0],
    )
    assert load_arm(FORMAT_1 / "rough_arm.toml") == arm
    assert read_gains(FORMAT_1 / "rough_gains.toml")[:3] == ("ilqr", {"adaptive": True}, arm)


def test_a_robots_stored_arm_and_gain_files_open():
    stored = tomllib.loads((FORMAT_4 / "robot.toml").read_text("utf-8"))
    arm = load_arm(FORMAT_4 / "robot.toml")
    assert stored.pop("format") == 2 and stored.pop("joint_names") == list(arm.joint_names)
    for name, value in stored.items():
        assert_allclose(getattr(arm, name), value, err_msg=name)
    unrated = changed(arm_envs.PANDA, acceleration_limit=None, torque_rate_limit=None, body=None)
    assert read_gains(FORMAT_4 / "gains.toml")[:3] == ("pd", {}, unrated)
    assert read_gains(FORMAT_4 / "gains.toml").action == "position"


def test_a_stored_arm_with_a_body_and_ratings_opens():
    assert load_arm(FIXTURES / "format5/robot.toml") == load_arm(FORMAT_4 / "robot.toml").replace(
        acceleration_limit=[8, None, 12],
        torque_rate_limit=500,
        body=[[-1, 0, 0, -0.05, 0.08], [1, 0.2, 0, 0, 0.06], [2, 0.3, 0.05, 0, 0.025]],
    )


def test_a_stored_scene_opens():
    box = arm_envs.Box((0.3, 0.8, 0.02), (0.6, 0, 0.4), (0, 1, 0, 0))
    round_ones = arm_envs.Cylinder(0.03, 0.14, (0.6, 0.1, 0.48)), arm_envs.Sphere(0.1, (0, 1, 0))
    stored = arm_envs.load_scene(FIXTURES / "format5/scene.toml")
    assert stored == arm_envs.Scene(-0.1, [box, *round_ones])


def test_a_stored_policy_acts_as_it_did():
    policy, state = agents.load(FORMAT_1 / "policy", arm_envs.TWO_LINK), None
    for observation, action in json.loads((FORMAT_1 / "policy_actions.json").read_text()):
        ours, state = policy.predict(observation, state)
        assert_allclose(ours, action, atol=1e-6)


def test_stored_policies_with_features_act_as_they_did():
    for env_id, pairs in json.loads((FORMAT_2 / "policy_actions.json").read_text()).items():
        policy = agents.load(FORMAT_2 / f"{ENVIRONMENTS[env_id].task}_policy", gym.make(env_id))
        observations, actions = zip(*pairs, strict=True)
        assert_allclose(policy.predict(observations)[0], actions, atol=1e-6)


@pytest.mark.parametrize("action", ["torque", "position"])
def test_a_robots_stored_policy_acts_as_it_did(action):
    policy = agents.load(FORMAT_4 / f"{action}_policy", gym.make("ArmPose-v0", action=action))
    pairs = json.loads((FORMAT_4 / "policy_actions.json").read_text())[action]
    observations, actions = zip(*pairs, strict=True)
    assert_allclose(policy.predict(observations)[0], actions, atol=1e-6)


def test_a_stored_policy_plays_on_the_arm_that_it_carries_and_on_the_stock_one_with_a_body():
    folder = FORMAT_4 / "torque_policy"
    carried = load_arm(json.loads((folder / "policy.json").read_text())["arm"])
    assert "body" not in carried.to_dict() and "body" in arm_envs.PANDA.to_dict()
    pairs = json.loads((FORMAT_4 / "policy_actions.json").read_text())["torque"]
    observations, actions = zip(*pairs, strict=True)
    for arm in (carried, arm_envs.PANDA):
        policy = agents.load(folder, gym.make("ArmPose-v0", arm=arm))
        assert_allclose(policy.predict(observations)[0], actions, atol=1e-6)


def test_an_export_still_has_the_inputs_and_the_metadata_of_a_stored_one(cli):
    cli("export --env ArmPose-v0 --action position --agent", FORMAT_4 / "position_policy")
    old, new = (onnxruntime.InferenceSession(path / "policy.onnx") for path in (FORMAT_4, Path()))
    old_keys, new_keys = (each.get_modelmeta().custom_metadata_map for each in (old, new))
    assert json.loads(old_keys.pop("arm")).items() <= json.loads(new_keys["arm"]).items()
    assert_allclose(*(json.loads(keys.pop("action_high")) for keys in (old_keys, new_keys)), 1e-12)
    assert all(json.loads(new_keys[key]) == json.loads(old_keys[key]) for key in old_keys)
    seen = {"observation": gym.make_vec("ArmPose-v0", 3).reset(seed=0)[0]}
    assert_allclose(new.run(["action"], seen), old.run(["action"], seen), atol=1e-5)


def test_a_stored_driver_log_identifies_its_arm():
    arm, q = arm_envs.TWO_LINK, [0.3, 1.5]
    with pytest.warns(UserWarning, match="does not say where its torques came from"):
        fit = benchmarks.identify(FORMAT_4 / "driver_log.csv", changed(arm, masses=1.0))
    assert_allclose(fit.arm.mass_matrix(q).diagonal(), arm.mass_matrix(q).diagonal(), rtol=0.05)
    assert "format 1" in fit.notes[0]


def test_a_stored_driver_log_identifies_its_servos():
    """They were twice as stiff as the driver assumed, and 30 ms late."""
    fit = benchmarks.identify(FIXTURES / "format5/driver_log.csv", "two_link")
    assert_allclose(fit.arm.servo_kp, 2 * arm_envs.TWO_LINK.servo_kp, rtol=0.02)
    assert_allclose(fit.arm.friction, [0.5, 0.2], rtol=0.05)
    assert fit.latency == pytest.approx(0.03, abs=0.001) and fit.dt == 0.02


def test_stored_gains_keep_their_shield():
    task = choose_task("Arm3LinkObstacles-v0", None)
    (entry,) = resolve(FORMAT_2 / "shielded_gains.toml").entries(task.make())
    assert entry.build(task.make()).agent.options.kp == 300 and not entry.note


@pytest.mark.parametrize(
    ("stored", "env_id", "action"),
    [
        ("format1/ppo-robust", "Arm2Link-v0", "torque"),
        ("format1/sac", "Arm2Link-v0", "torque"),
        ("format1/apg", "Arm3Link-v0", "torque"),
        ("format4/apg", "ArmPose-v0", "torque"),
        ("format4/ppo", "ArmPose-v0", "position"),
        ("format5/ppo", "Arm2Link-v0", "torque"),
        ("format5/td3", "Arm2Link-v0", "torque"),
    ],
)
def test_a_stored_checkpoint_resumes(stored, env_id, action, cli):
    name = Path(stored).name
    (folder := Path("runs", name, env_id + "-position" * (action == "position"), "seed0")).mkdir(
        parents=True
    )
    before = read_checkpoint(
        Path(shutil.copy(FIXTURES / f"{stored}.zip", folder / "checkpoint.zip"))
    )
    assert cli(f"train --algo {name} --env {env_id} --action {action}")[0] == 0
    after = read_checkpoint(folder / "checkpoint.zip")
    assert (
        after.finished and not before.finished and after.curve[: len(before.curve)] == before.curve
    )


@pytest.mark.parametrize(
    ("folder", "flags"),
    [
        (FORMAT_1, "--env Arm2Link-v0"),
        (FORMAT_4, "--env ArmPanda-v0 --action position"),
        (OWN, OWN_FLAGS),
        (SCENE, ROBOT_FLAGS),
    ],
)
def test_a_stored_search_resumes(folder, flags, cli):
    stored = json.loads(Path(shutil.copy(folder / "gains.trials.json", ".")).read_text())
    assert cli(f"tune --agent pd {flags} --episodes 3 --trials 4 --out gains.toml")[0] == 0
    assert json.loads(Path("gains.trials.json").read_text())["trials"][:3] == stored["trials"]


@pytest.mark.parametrize(
    ("stored", "command"),
    [
        (
            FORMAT_1 / "results.json",
            "run --env Arm2Link-v0 --agents pd ppo --scenario payload --episodes 2",
        ),
        (OWN / "results.json", f"run {OWN_FLAGS} --agents pd --episodes 2"),
        (SCENE / "results.json", f"run {ROBOT_FLAGS} --agents pd policy --episodes 2"),
        (FORMAT_1 / "gradients.json", "gradients --studies circle"),
        (
            FORMAT_4 / "results.json",
            "run --env ArmPose-v0 --action position --agents pd --episodes 2",
        ),
    ],
)
def test_results_still_have_all_that_stored_ones_have(stored, command, cli):
    def paths(value, prefix=""):
        if isinstance(value, dict):
            return {prefix}.union(*(paths(each, f"{prefix}/{key}") for key, each in value.items()))
        members = value if isinstance(value, list) else ()
        return {prefix}.union(*(paths(each, prefix) for each in members))

    shutil.copytree(SCENE / "policy", "policy")
    cli(command)
    folders = stored.parent, Path("results")
    old, new = (json.loads((folder / stored.name).read_text()) for folder in folders)
    assert old["format"] == new["format"] == 1 and paths(old) <= paths(new)
    if command.startswith("run"):
        old, new = ((folder / "episodes.csv").read_text() for folder in folders)
        assert new.startswith(old.splitlines()[0])


def test_stored_gains_a_policy_and_a_checkpoint_keep_their_conditions(cli):
    assert read_gains(OWN / "gains.toml").dt == 1 / 30
    policy = agents.load(OWN / "policy", gym.make("Arm2Link-v0", dt=1 / 30))
    observations, actions = json.loads((OWN / "policy_actions.json").read_text())
    assert_allclose(policy.predict(observations)[0], actions, atol=1e-6)
    (folder := Path("runs/apg/Arm2Link-v0/seed0")).mkdir(parents=True)
    path = Path(shutil.copy(OWN / "apg.zip", folder / "checkpoint.zip"))
    assert "another dt" in cli("train --algo apg --env Arm2Link-v0")[2]
    assert cli(f"train --algo apg {OWN_FLAGS}")[0] == 0 and read_checkpoint(path).finished
    assert read_checkpoint(path).conditions == policy.training["conditions"]


def test_stored_gains_a_policy_its_export_and_a_checkpoint_keep_their_scene_and_action(cli):
    assert read_gains(SCENE / "gains.toml")[:3] == ("pd", {}, load_arm(ROBOT["arm"]))
    policy = agents.load(SCENE / "policy", gym.make("ArmReach-v0", action="hand", **ROBOT))
    observations, actions = json.loads((SCENE / "policy_actions.json").read_text())
    assert_allclose(policy.predict(observations)[0], actions, atol=1e-6)

    cli("export --env ArmReach-v0 --arm robot.toml --agent", SCENE / "policy")
    old, new = (onnxruntime.InferenceSession(path / "policy.onnx") for path in (SCENE, Path()))
    old_keys, new_keys = (each.get_modelmeta().custom_metadata_map for each in (old, new))
    assert old_keys.keys() <= new_keys.keys() and old_keys["action"] == new_keys["action"]
    for model in old, new:
        (exported,) = model.run(["action"], {"observation": np.float32(observations)})
        assert_allclose(exported, actions, atol=1e-5)

    (folder := Path("runs/ppo/ArmReach-v0-hand/seed0")).mkdir(parents=True)
    path = Path(shutil.copy(SCENE / "ppo.zip", folder / "checkpoint.zip"))
    assert "another scene" in cli("train --algo ppo --arm robot.toml --action hand")[2]
    assert cli(f"train --algo ppo {ROBOT_FLAGS} --action hand")[0] == 0
    assert read_checkpoint(path).finished
    assert read_checkpoint(path).conditions == policy.training["conditions"]


def test_a_stored_policy_still_fits_its_arm_now_that_imports_keep_speed_limits():
    rated = changed(arm_envs.TWO_LINK, speed_limit=5.0, home=[0, 1], joint_names=["a", "b"])
    with pytest.warns(UserWarning, match="moves differently"):
        policy = agents.load(FORMAT_1 / "policy", rated)
    (observation, action), *_ = json.loads((FORMAT_1 / "policy_actions.json").read_text())
    assert_allclose(policy.predict(observation)[0], action, atol=1e-6)
    with pytest.raises(ValueError, match="arm"):
        agents.load(FORMAT_1 / "policy", changed(rated, lengths=[0.3, 0.3]))
