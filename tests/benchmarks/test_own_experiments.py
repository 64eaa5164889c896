"""A researcher's own agents, each under its kind of action, and their episodes as arrays."""

import base64
import csv
import io
import re
import runpy
import sys
from pathlib import Path

import gymnasium as gym
import imageio_ffmpeg
import minari
import numpy as np
import pytest
import stable_baselines3 as sb3
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from support import ROOT

import agents
import benchmarks
from agents.loading import CONTROLLERS
from agents.specs import parse_options, resolve_all
from arm_envs import TWO_LINK
from arm_envs.drawing.colours import TARGET
from benchmarks.common.scoring import episodes
from benchmarks.common.tasks import choose_task
from benchmarks.run.evaluation import default_specs
from benchmarks.watch.stage import Stage

pytestmark = pytest.mark.usefixtures("blank_charts")
ENV = "Arm2Link-v0"
MINE = """
import numpy as np

class Spring:
    '''On a batch it would mix up the rows, and it keeps its memory in itself.'''

    def __init__(self, env, k=60, name=None):
        self.arm, self.k, self.name = env.unwrapped.arm, k, name

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        q, dq = np.arctan2(observation[2:4], observation[:2]), observation[4:6]
        self.sum = observation[8:] + (0 if episode_start[0] else self.sum)
        force = self.k * observation[8:] + 0.5 * self.sum
        return (self.arm.jacobian(q).T @ force - dq) / self.arm.max_torque, None
"""


@pytest.fixture(autouse=True)
def in_a_folder_with_an_agent(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("mine.py").write_text(MINE)


def plain_loop(agent, env, seed):
    (observation, _), state, steps, bare = env.reset(seed=seed), None, [], env.unwrapped
    for step in range(100):
        action, state = agent.predict(observation, state, np.array([step == 0]))
        observation, reward, _, _, info = env.step(action)
        steps.append({"q": bare.q, "dq": bare.dq, "action": action, "reward": reward} | info)
    return {key: np.array([each[key] for each in steps]) for key in steps[0]}


def test_an_agent_for_one_observation_scores_as_in_a_plain_loop(cli):
    assert cli(f"run --env {ENV} --agents mine.py:Spring:k=100 --episodes 10")[0] == 0
    env = gym.make(ENV)
    agent = runpy.run_path("mine.py")["Spring"](env, k=100)
    rows = csv.DictReader(Path("results/episodes.csv").read_text().splitlines())
    expected = [plain_loop(agent, env, seed)["reward"].sum() for seed in range(10)]
    assert [float(row["return"]) for row in rows] == pytest.approx(expected)
    assert not benchmarks.evaluate(agents.Shield(agent, env), ENV, episodes=3)[0]["error"]


def test_an_agent_for_one_observation_is_recorded(cli, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", "store")
    monkeypatch.setattr("benchmarks.record.recording.REFERENCE_EPISODES", 2)
    assert (
        cli(f"record --env {ENV} --agent mine.py:Spring --episodes 3 --seed 0 --out a-v0")[0] == 0
    )
    env = gym.make(ENV)
    expected = plain_loop(agents.load("mine.py:Spring", env), env, 2)["reward"]
    assert_allclose(minari.load_dataset("a-v0")[2].rewards, expected, atol=1e-4)


def test_only_agents_that_are_known_to_take_batches_get_them():
    class Own(agents.PD):
        def predict(self, *arguments, **options):
            return super().predict(*arguments, **options)

    class Declared(Own):
        takes_batches = True

    made = [kind(TWO_LINK) for kind in (agents.PD, Own, Declared)]
    for each in made, [agents.Shield(agent, TWO_LINK) for agent in made]:
        assert [len(episodes.batches(agent, range(5))) for agent in each] == [1, 5, 1]


@pytest.mark.parametrize("source", ["mine.py:Spring", "mine:Spring"])
def test_a_factory_takes_options_as_a_controller_does(source, cli):
    env = gym.make(ENV)
    agent = agents.load(f"{source}:k=1e2,name=First try", env)
    assert (agent.k, agent.name) == (100, "First try")
    assert agents.load(f"{source}:k=1,name", env, k=2).k == 2
    for shielded in ("k=3,shield", "shield,k=3"):
        assert agents.load(f"{source}:{shielded}", env).agent.k == 3
    assert agents.load(f"{source},shield", env).agent.k == 60
    code, _, messages = cli(f"run --agents {source}:kk=1")
    assert code == 1 and re.fullmatch(
        r"error: .*\(env, kk\); this one takes \(env, k=.*\n", messages
    )
    sys.modules.pop("mine", None)


def test_options_are_read_as_they_are_typed():
    text = 'a, b=True,c=[1, 2.5],d="Up",e=Runs/a=1,b.pkl,f=-Inf,'
    expected = {"a": True, "b": True, "c": [1, 2.5], "d": "Up", "e": "Runs/a=1,b.pkl", "f": -np.inf}
    assert parse_options(text) == expected


def test_each_agent_plays_the_same_episodes_under_its_own_kind_of_action(cli):
    servoed = agents.OSC(gym.make(ENV, action="position"))
    contenders = ["osc", "ppo", "ik", "pd:action=position", servoed]
    results = {
        action: benchmarks.evaluate(contenders, ENV, action=action, episodes=3, out=action)
        for action in ("torque", "position")
    }
    for action, own in results.items():
        assert [each["action"] for each in own] == [action, "torque", *["position"] * 3]
        page = Path(action, "report.html").read_text("utf-8")
        assert page.count("<table") == 1 and page.count("torque</td>") == 1 + (action == "torque")
    returns = {action: [each["return_mean"] for each in own] for action, own in results.items()}
    assert returns["torque"][1:] == returns["position"][1:]
    assert returns["torque"][0] != returns["position"][0] == returns["torque"][-1]

    for flag in ("", "--brief"):
        table = cli(f"run --env {ENV} --agents ppo ik --episodes 1 {flag}")[1]
        assert re.search(r"\nppo +torque .*\nik +position ", table)
    assert "torque" not in cli(f"run --env {ENV} --agents ppo --episodes 1")[1]
    assert 'ppo is for action="torque"' in cli(f"run --env {ENV} --agents ppo:action=position")[2]

    first, second = Stage([choose_task(ENV, None)], resolve_all(["ppo", "ik"]), 4).players
    assert (first.env.action_kind, second.env.action_kind) == ("torque", "position")
    assert (first.snapshot().label, second.snapshot().label) == ("ppo", "ik (position)")
    assert_array_equal(first.observation, second.observation)


@pytest.mark.parametrize("kind", ["velocity", "hand"])
def test_a_controller_plays_under_torques_beside_agents_that_give_velocities(kind, cli):
    sb3.A2C("MlpPolicy", gym.make("Arm3Link-v0", action=kind), device="cpu").save("model.zip")
    contenders = ["lqr", "lqr:shield", "ppo", "model.zip", "zero"]
    asked = benchmarks.evaluate(contenders, "Arm3Link-v0", action=kind, episodes=2)
    assert [each["action"] for each in asked] == ["torque"] * 3 + [kind] * 2
    told = benchmarks.evaluate(["lqr", f"model.zip:action={kind}"], "Arm3Link-v0", episodes=2)
    assert [each["return_mean"] for each in told] == [each["return_mean"] for each in asked[::3]]
    assert set(CONTROLLERS) < set(default_specs([choose_task(ENV, None, action=kind)]))
    assert 'A shield is for action="position"' in cli(f"run --agents zero:shield,action={kind}")[2]


@pytest.mark.parametrize("options", [{}, {"disturbances": {"payload": 0.3, "angle_noise": 0.01}}])
def test_play_gives_the_arrays_of_a_plain_loop_and_the_reports_curves(options):
    env = gym.make(ENV, **options)
    episode, expected = benchmarks.play("lqr", env, 3), plain_loop(agents.LQR(env), env, 3)
    assert env.render_mode is None and isinstance(episode, benchmarks.Episode)
    assert_allclose(episode.time, 0.02 * np.arange(101))
    assert_array_equal(episode.q[1:], expected["q"])
    assert_array_equal(episode.dq[1:], expected["dq"])
    assert_array_equal(episode.info["distance"][1:], expected["distance"])
    assert_array_equal(episode.reward, expected["reward"])
    assert_allclose(episode.u, expected["action"] * TWO_LINK.max_torque)
    assert_allclose(episode.hand, TWO_LINK.hand(episode.q))

    task = choose_task(ENV, None, **options)
    pictured, _ = episodes.play(task, agents.LQR(env), 2, 2).pictured[1]
    for name in ("time", "q", "dq", "hand", "u", "reward"):
        assert_allclose(getattr(pictured, name), getattr(episode, name))


def test_play_takes_any_agent_and_ends_where_the_environment_does():
    env = gym.wrappers.RecordEpisodeStatistics(gym.make(ENV, max_episode_steps=130))
    for agent in (agents.PD, agents.PD(env), "mine.py:Spring", Path("mine.py:Spring")):
        assert benchmarks.play(agent, env).u.shape == (130, 2)
    assert len(benchmarks.play("pd", env.unwrapped).reward) == 100
    assert benchmarks.play("pd", gym.make("Arm2LinkGoal-v0")).info["is_success"][-1]
    servoed = benchmarks.play("ik", gym.make(ENV, action="position"))
    assert_allclose(servoed.u[-1], TWO_LINK.gravity_torque(servoed.q[-1]), atol=1e-2)


@pytest.mark.parametrize(
    ("agent", "env", "seed", "cause"),
    [
        ("pd", lambda: ENV, 0, "environment of one arm, from gym.make"),
        ("pd", lambda: gym.make_vec(ENV, 2), 0, "environment of one arm"),
        ("pd", lambda: gym.wrappers.NormalizeObservation(gym.make(ENV)), 0, "changes the obs"),
        ("pd", lambda: gym.make(ENV), -1, "seed must be"),
        ("pdd", lambda: gym.make(ENV), 0, "Did you mean 'pd'"),
        ("ik", lambda: gym.make(ENV), 0, 'action="position"'),
        (3, lambda: gym.make(ENV), 0, "An agent is a name"),
    ],
)
def test_play_names_what_is_wrong(agent, env, seed, cause):
    with pytest.raises(ValueError, match=cause):
        benchmarks.play(agent, env(), seed)


def test_an_episode_is_saved_and_shown_as_its_environment_draws_it(monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)
    options = {"width": 201, "height": 120, "overlay": False, "max_episode_steps": 10}
    env = gym.make(ENV, render_mode="rgb_array", **options)
    episode = benchmarks.play("pd", env)
    episode.save("new/a.GIF")
    with Image.open("new/a.GIF") as gif:
        assert (gif.size, gif.n_frames, gif.info["duration"]) == ((201, 120), 6, 40)
        gif.seek(5)
        assert np.abs(np.asarray(gif.convert("RGB"), int) - env.render()).mean() < 0.5
    shown = re.fullmatch('<img src="data:image/gif;base64,(.*)">', episode._repr_html_())
    assert Image.open(io.BytesIO(base64.b64decode(shown[1]))).n_frames == 6
    episode.save(Path("a.mp4"))
    assert imageio_ffmpeg.count_frames_and_secs("a.mp4") == (11, pytest.approx(0.22, abs=0.03))
    for path, cause in ("a.avi", ".gif, .mp4"), ("mine.py/a.gif", "Cannot write"):
        with pytest.raises(ValueError, match=cause):
            episode.save(path)


def test_the_interception_shows_its_ball(capsys):
    example = runpy.run_path(str(ROOT / "examples" / "intercept.py"))
    example["main"]()
    assert float(re.search(r"([\d.]+) mm", capsys.readouterr().out)[1]) < 10
    with Image.open("intercept.gif") as gif:
        places = []
        for frame in (4, 8, 12):
            gif.seek(frame)
            red = np.abs(np.asarray(gif.convert("RGB"), int)[:400] - TARGET).max(axis=2) < 10
            assert red.sum() > 100
            places.append(np.nonzero(red)[1].mean())
    assert places == sorted(places, reverse=True)  # it flies to the left


def test_the_example_goes_the_whole_way_in_under_60_lines(capsys):
    path = ROOT / "examples" / "experiment.py"
    assert len(path.read_text("utf-8").splitlines()) < 60
    runpy.run_path(str(path))["main"](steps=4096, episodes=2)
    rows = list(csv.DictReader(Path("experiment/episodes.csv").read_text().splitlines()))
    runs = {(row["agent"], row["training_seed"], row["scenario"]) for row in rows}
    named = [("PPO", "0"), ("PPO", "1"), ("PPO", "2"), ("LQR", ""), ("SPSA", "")]
    assert runs == {(*each, "payload=0.5") for each in named}
    assert "LQR" in capsys.readouterr().out
    assert Path("experiment/trajectories.pdf").read_bytes().startswith(b"%PDF")
