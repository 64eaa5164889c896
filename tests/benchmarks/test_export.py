"""`arm-bench export`: onnxruntime against `predict`, over whole episodes."""

import itertools
import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
from numpy.testing import assert_allclose
from support import changed
from support.tasks import THROW

import agents
from agents.learned import features, history
from agents.learned.policy import Policy
from agents.learned.policy_file import PolicyFile
from arm_envs import PANDA, THREE_LINK
from benchmarks.export.model import onnx_model


def assert_agrees(model, policy, env, tolerance=1e-4):
    session = onnxruntime.InferenceSession(model)
    past = {
        each.name: np.zeros((env.num_envs, each.shape[1]), "f4")
        for each in session.get_inputs()[1:]
    }
    (observations, _), state = env.reset(seed=0), None
    for _ in range(40):
        actions, state = policy.predict(observations, state)
        theirs, *after = session.run(None, {"observation": observations, **past})
        assert_allclose(theirs, actions, atol=tolerance)
        past, observations = dict(zip(past, after, strict=True)), env.step(actions)[0]
    assert actions.std() > 0.02
    return {
        key: json.loads(value) for key, value in session.get_modelmeta().custom_metadata_map.items()
    }


@pytest.mark.parametrize("name", ["apg", "ppo", "sac", "td3", "ppo-robust", "ppo-hardware"])
def test_a_shipped_policy_acts_the_same(name, cli):
    seed = 0 if name == "ppo-robust" else 2
    assert (
        cli(f"export --agent {name} --env Arm3Link-v0 --training-seed {seed} --out a/b.onnx")[0]
        == 0
    )
    env = gym.make_vec("Arm3Link-v0", 20)
    metadata = assert_agrees("a/b.onnx", agents.load(name, env, seed), env)
    assert (
        metadata["format"] == 1 and metadata["dt"] == 0.02 and metadata["action_high"] == [20, 7, 1]
    )


@pytest.mark.parametrize("env_id", ["ArmPanda-v0", "ArmSO101-v0", "ArmPose-v0"])
@pytest.mark.parametrize(("name", "action"), [("apg", "torque"), ("ppo", "velocity")])
def test_a_robots_shipped_policy_acts_the_same(name, action, env_id, cli):
    assert cli(f"export --agent {name} --env {env_id} --out policy.onnx")[0] == 0
    env = gym.make_vec(env_id, 20, action=action)
    tolerance = 5e-4 if name == "ppo" else 1e-4  # it is steep enough to magnify float32's rounding
    metadata = assert_agrees("policy.onnx", agents.load(name, env), env, tolerance)
    assert metadata["joints"] == list(env.arm.joint_names)


def random_policy(task, frames, activation):
    random, n = np.random.default_rng(0), task.action_size
    has_features = features.has_features(task.layout)
    size = features.input_size(task.layout, has_features) + frames * history.frame_size(task)
    shapes = [(after, before) for before, after in itertools.pairwise([size, 32, n])]
    return PolicyFile(
        arm=task.arm,
        task=task.name,
        task_signature=task.signature(),
        action=task.action,
        features=has_features,
        dt=0.02,
        history=frames,
        activation=activation,
        output="tanh",
        clip=3.0,
        training={"seed": 0, "steps": 0, "seconds": 0, "curve": []},
        mean=random.normal(0, 0.1, size),
        std=random.uniform(0.5, 2, size),
        weights=[random.normal(0, shape[1] ** -0.5, shape).astype("f4") for shape in shapes],
        biases=[random.normal(0, 0.1, shape[0]).astype("f4") for shape in shapes],
    )


TILTED = changed(PANDA, axes=PANDA.axes + 0.3, hand_orientation=[0.1, 0.5, -0.7, 0.3])


@pytest.mark.parametrize(
    ("env_id", "options", "frames"),
    [
        ("ArmPanda-v0", {}, 0),
        ("ArmPose-v0", {"disturbances": {"angle_noise": 0.05}}, 0),
        ("Arm3Link-v0", {"disturbances": {"angle_noise": 0.05}}, 0),
        ("ArmPose-v0", {"action": "hand"}, 2),
        ("ArmPose-v0", {"arm": TILTED, "action": "position"}, 2),
        ("ArmReach-v0", {"arm": changed(THREE_LINK, servo_kp=[9, 1, 5]), "action": "position"}, 0),
        (
            "ArmReach-v0",
            {"arm": changed(THREE_LINK, min_angle=-1, max_angle=4.5), "action": "position"},
            1,
        ),
        ("ArmTask-v0", {"task": THROW}, 1),
    ],
)
def test_features_histories_and_set_points_are_inside_the_model(env_id, options, frames):
    env = gym.make_vec(env_id, 12, **options)
    task = env.definition
    file = random_policy(task, frames, "tanh" if frames == 1 else "silu")
    metadata = assert_agrees(onnx_model(file, task).SerializeToString(), Policy(file, task), env)
    parts = metadata["observation"]
    assert [part["start"] for part in parts[1:]] == [part["stop"] for part in parts[:-1]]
    assert parts[-1]["stop"] == env.single_observation_space.shape[0]
    assert metadata["joints"] == list(env.arm.joint_names) and metadata["action"] == env.action_kind
    if env.action_kind == "position":
        assert_allclose(
            [metadata["action_low"], metadata["action_high"]],
            np.nan_to_num([env.arm.min_angle, env.arm.max_angle], posinf=np.pi, neginf=-np.pi),
        )


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--agent osc:adaptive", "osc:adaptive cannot be exported"),
        ("--agent ppo:shield", "shield"),
        ("--agent zero", "give a folder"),
        ("--agent model.zip", "model.zip: No such file"),
        ("--agent pppo", "Did you mean 'ppo'"),
        ("--agent apg --env Arm3LinkTrack-v0", "paths and obstacles"),
        ("--agent apg --env Arm2LinkGoal-v0", "export the policy for Arm2Link-v0"),
        ("--agent apg --action position", 'is for action="torque"'),
        ("--agent apg --training-seed 9", "Unknown seed of apg 9"),
        ("--agent apg --out policy.json", "must end in .onnx"),
    ],
)
def test_what_cannot_be_exported_is_refused_with_the_reason(flags, words, cli):
    code, _, error = cli(f"export {flags}")
    assert code == 1 and words in " ".join(error.split()) and not list(Path().iterdir())
