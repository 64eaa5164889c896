"""What other libraries expect of an environment, against Gymnasium's and SB3's own vectorizers."""

import inspect

import gymnasium as gym
import mujoco
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode
from numpy.testing import assert_allclose, assert_array_equal
from stable_baselines3.common.vec_env import DummyVecEnv
from support import irregular_arm

from arm_envs import THREE_LINK, TWO_LINK, Arm, Disturbances
from arm_envs.registration import ENVIRONMENTS
from arm_envs.sb3 import ArmVecEnv
from arm_envs.task.simulation import Simulation

each_id = pytest.mark.parametrize("env_id", ENVIRONMENTS)
flat_and_goal = pytest.mark.parametrize("env_id", ["Arm2Link-v0", "Arm2LinkGoal-v0"])
each_maker = pytest.mark.parametrize("make", [gym.make, gym.make_vec])


@each_maker
@pytest.mark.parametrize("caught", [TypeError, ValueError])
def test_an_unknown_keyword_is_refused_in_pythons_words_too(make, caught):
    with pytest.raises(caught, match=r"Unknown option.*unexpected keyword argument 'frameskip'"):
        make("Arm2Link-v0", frameskip=1)


@each_id
def test_reset_and_step_give_infos_of_one_form(env_id):
    env = gym.make(env_id, **{"arm": THREE_LINK} | ENVIRONMENTS[env_id].options)
    infos = env.reset(seed=0)[1], env.step(env.action_space.sample())[-1]
    first, second = ([(key, type(value)) for key, value in info.items()] for info in infos)
    assert first == second


@each_maker
@pytest.mark.parametrize("as_dict", [False, True])
def test_a_spec_survives_json_with_an_own_arm_and_disturbances(make, as_dict):
    arm = irregular_arm(0, 3)
    options = {
        "arm": arm.to_dict() if as_dict else arm,
        "disturbances": Disturbances(payload=(0, np.float32(0.3)), delay=np.int64(1)),
        "substeps": np.int64(3),
    }
    options |= {"autoreset_mode": AutoresetMode.SAME_STEP} if make is gym.make_vec else {}
    env = make("ArmReach-v0", **options)
    twin = make(EnvSpec.from_json(env.spec.to_json()))
    action = np.full(env.action_space.shape, 0.1)
    plays = [[each.reset(seed=0), each.step(action), each.step(action)] for each in (env, twin)]
    assert data_equivalence(*plays, exact=True)
    assert twin.unwrapped.arm == arm and env.spec.kwargs["arm"] == options["arm"]


def test_a_stock_spec_equals_what_is_read_back():
    spec = gym.make("Arm2Link-v0").spec
    assert EnvSpec.from_json(spec.to_json()) == spec != gym.make("Arm3Link-v0").spec


@pytest.mark.parametrize(
    ("arm", "cause"),
    [({"lengths": [1, 1]}, "'masses' is missing"), ({"length": 1}, "mean 'lengths'")],
)
def test_a_bad_arm_dictionary_names_its_fault(arm, cause):
    with pytest.raises(ValueError, match=cause):
        gym.make("ArmReach-v0", arm=arm)


@each_maker
def test_no_keyword_can_be_set_on_a_live_environment_and_be_ignored(make):
    env = make("Arm2Link-v0").unwrapped
    names = {*Simulation.__init__.__kwdefaults__, *inspect.signature(type(env)).parameters}
    for keyword in names - {"options", "num_envs", "disable_env_checker"}:
        name = "action_kind" if keyword == "action" else keyword  # wrappers have a method `action`
        before = getattr(env, name)
        with pytest.raises((AttributeError, ValueError), match=keyword):
            setattr(env, name, "other")
        setattr(env, name, before)
        assert getattr(env, name) == before


def test_the_render_mode_and_the_autoreset_mode_take_effect_when_set():
    env = gym.make_vec("Arm2Link-v0", 1, max_episode_steps=1)
    twin = gym.make_vec("Arm2Link-v0", 1, render_mode="rgb_array")
    env.reset(seed=0)
    twin.reset(seed=0)
    env.render_mode, env.autoreset_mode = "rgb_array", "SameStep"
    assert_array_equal(env.render(), twin.render())
    assert "final_obs" in env.step(np.zeros((1, 2)))[-1]
    assert env.metadata["autoreset_mode"] is AutoresetMode.SAME_STEP


@pytest.mark.parametrize("shape", [(), (5,), (2, 3)])
def test_no_goal_ends_an_episode(shape):
    env, goals = gym.make("Arm2LinkGoal-v0").unwrapped, np.zeros((*shape, 2))
    for ended in (env.compute_terminated, env.compute_truncated):
        assert_array_equal(ended(goals, goals, {}), np.zeros(shape, bool), strict=True)


@flat_and_goal
def test_call_get_attr_and_set_attr_equal_sync_vector_envs(env_id):
    options = {"render_mode": "rgb_array", "disable_env_checker": True}
    answers = []
    for mode in ("vector_entry_point", "sync"):
        env = gym.make_vec(env_id, 3, mode, **options)
        env.reset(seed=0)
        env.set_attr("q", [[0, 1], [2, 3], [4, 5]])
        env.set_attr("target", np.array([0.1, 0.2]))
        env.set_attr("label", ["a", "b", "c"])
        names = ["q", "target", "label", "dt", "arm", "action_space", "observation_space"]
        answers.append([env.get_attr(name) for name in names])
        answers[-1] += [env.call("observe"), env.call("reset", seed=4), env.call("render")]
        with pytest.raises(ValueError, match="3"):
            env.set_attr("q", [[0, 1]])
        with pytest.raises(AttributeError):
            env.get_attr("missing")
    assert data_equivalence(*answers, exact=True)


@flat_and_goal
@pytest.mark.parametrize("indices", [None, 1, [3, 0], [-1]])
def test_the_sb3_vec_env_heeds_indices_as_sb3s_own_does(env_id, indices):
    answers = []
    for env in (ArmVecEnv(env_id, 4), DummyVecEnv([lambda: gym.make(env_id)] * 4)):
        env.seed(0)
        env.reset()
        env.set_attr("weights", np.arange(4))
        env.set_attr("weights", np.ones(2), indices)
        answers.append(
            [
                env.env_method("reset", seed=9, options={"q": [0.1, 0.2]}, indices=indices),
                env.env_method("set_wrapper_attr", "dq", [1, 2], indices=indices),
                env.env_method("observe", indices=indices),
                [env.get_attr(name) for name in ("q", "dq", "target", "weights")],
                [env.get_attr(name, indices) for name in ("action_space", "observation_space")],
                env.step(np.ones((4, 2)))[1],
            ]
        )
    assert data_equivalence(*answers, exact=True)


def test_the_sb3_vec_env_refuses_for_some_rows_what_all_share():
    env = ArmVecEnv("Arm2Link-v0", 3)
    env.reset()
    for change, error, cause in [
        (lambda: env.set_attr("render_mode", "rgb_array", 1), ValueError, "All rows share"),
        (lambda: env.set_attr("reward", "sparse"), AttributeError, "reward='sparse'"),
        (lambda: env.env_method("step", [0, 0], indices=0), ValueError, "all rows at once"),
        (lambda: env.env_method("close", indices=0), ValueError, "all rows at once"),
        (lambda: env.get_attr("dt", 3), IndexError, "range"),
    ]:
        with pytest.raises(error, match=cause):
            change()


@pytest.mark.parametrize("value", [0.3, [[0.1, 0.2], [0.3, 0.4]]])
def test_the_sb3_vec_env_refuses_a_state_that_a_single_environment_refuses(value):
    env = ArmVecEnv("Arm2Link-v0", 2)
    before = env.reset()
    with pytest.raises(ValueError, match="target"):
        gym.make("Arm2Link-v0").unwrapped.target = value
    with pytest.raises(ValueError, match="target"):
        env.set_attr("target", value)
    assert_array_equal(env.env.observe(), before)


def test_options_for_each_row_take_one_reset_and_a_bad_one_changes_nothing(monkeypatch):
    env, resets, reset = ArmVecEnv("Arm2Link-v0", 64, seed=0), [], Simulation.reset
    monkeypatch.setattr(Simulation, "reset", lambda *given: resets.append(reset(*given)))
    env.set_options([{"q": [row, 0]} for row in range(64)])
    env.reset()
    assert len(resets) == 1
    for options, cause in [([{}] * 63 + [{"q": [1]}], "q must have 2"), ([{}] * 3, "list of 64")]:
        env.set_options(options)
        with pytest.raises(ValueError, match=cause):
            env.reset()
    assert_array_equal(env.env.q[:, 0], np.arange(64))


@pytest.mark.parametrize("damping", [0.01, 0.1, 1.0, 10.0])
def test_mujoco_can_take_the_time_step_of_an_exported_arm(damping):
    arm = Arm([0.3, 0.1], [1, 0.1], 1, damping=damping)
    model = mujoco.MjModel.from_xml_string(arm.to_mjcf())
    data, substeps = mujoco.MjData(model), round(0.02 / model.opt.timestep)
    data.qpos, data.ctrl = [0.3, 1], [0.5, 0.05]
    mujoco.mj_step(model, data, 10 * substeps)
    expected = arm.step([0.3, 1], [0, 0], [0.5, 0.05], 0.2, 10_000)
    assert_allclose((data.qpos, data.qvel), expected, atol=2e-3)
    assert 'timestep="0.01"' in TWO_LINK.to_mjcf()
