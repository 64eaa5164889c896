"""`arm-bench record`, judged by what Minari reads and what a single environment replays."""

import json
import os
import pickle
import signal
import sys
from pathlib import Path
from types import SimpleNamespace

import minari
import numpy as np
import pytest
from minari import namespace
from numpy.testing import assert_allclose, assert_array_equal
from support import FIXTURES, output_of, python

import agents
import benchmarks
from agents.specs import resolve
from arm_envs import TWO_LINK
from benchmarks.common.tasks import choose_task
from benchmarks.common.workers import Reply
from benchmarks.record import recording, storage
from benchmarks.record.recording import collect

ID = "lab/test-v0"
OWN_AGENTS = """
import os
import numpy as np

class Still:
    takes_batches = True
    def __init__(self, env):
        self.n = env.action_space.shape[0]
    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        actions = np.zeros((len(observation), self.n))
        return (self.fail(actions) if len(actions) == 1 else actions), None

class Wild(Still):
    def predict(self, observation, **_):
        actions = 30 * observation[:, :self.n].astype(float)
        observation[:] = 0
        return actions, None

class Raises(Still):
    fail = lambda self, actions: {}["gain"]
class Nan(Still):
    fail = lambda self, actions: actions + np.nan
class Misshapen(Still):
    fail = lambda self, actions: actions[0]
class Dies(Still):
    fail = lambda self, actions: os._exit(3)
"""


@pytest.fixture(autouse=True)
def store(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "store"))
    monkeypatch.setattr(recording, "REFERENCE_EPISODES", 2)
    monkeypatch.setattr(recording, "BATCH", 2)
    return tmp_path / "store"


@pytest.fixture
def writing_here(monkeypatch):
    """In place of the child process that writes a dataset, which takes a second to start."""

    def run(pickled):
        with monkeypatch.context() as patch:  # the job would leave its hooks behind
            for hook in ("excepthook", "unraisablehook"):
                patch.setattr(sys, hook, getattr(sys, hook))
            return pickle.dumps(Reply("returned", pickle.loads(pickled)()))

    monkeypatch.setattr(storage, "ProcessPool", lambda _: SimpleNamespace(run=run, close=list))


@pytest.fixture
def record(cli, writing_here):
    def run(line, *more):
        code, _, errors = cli(f"record --episodes 3 --out {ID} {line}", *more)
        assert code == 0, errors
        return minari.load_dataset(ID)

    return run


@pytest.fixture
def own_agents(tmp_path, monkeypatch):
    (tmp_path / "recorded.py").write_text(OWN_AGENTS)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    yield
    sys.modules.pop("recorded", None)


def starts(dataset):
    return list(dataset.storage.get_episode_metadata(dataset.episode_indices))


def assert_replays(dataset, same=assert_array_equal):
    env = dataset.recover_environment()
    for episode, start in zip(dataset, starts(dataset), strict=True):
        first, info = env.reset(seed=start["seed"], options=start.get("options"))
        seen, rewards, ended, cut, infos = zip(*map(env.step, episode.actions), strict=True)
        for ours, stored in ((first, *seen), episode.observations), ((info, *infos), episode.infos):
            if isinstance(stored, dict):
                assert stored.keys() == ours[-1].keys()
                for key, values in stored.items():
                    same(values, [each[key] for each in ours])
            else:
                same(stored, ours)
        same(episode.rewards, rewards)
        assert_array_equal(episode.terminations, ended)
        assert_array_equal(episode.truncations, [*cut[:-1], True])
        assert cut[-1] != start["diverged"]
        assert all(map(env.action_space.contains, episode.actions))
        assert start["rewards_sum"] == pytest.approx(sum(rewards))


def put(text, dataset_id=ID, overwrite=False):
    """The least that counts as a dataset."""
    with storage.staged(dataset_id, overwrite) as folder:
        (folder / "data").mkdir()
        content = json.dumps({"dataset_id": dataset_id, "text": text})
        (folder / "data" / "metadata.json").write_text(content)


def listed():
    return {name: each.get("text") for name, each in minari.list_local_datasets().items()}


def leftovers(store):
    return list(store.rglob(".*"))


@pytest.mark.parametrize(
    "line",
    [
        "--agent ppo-hardware --scenario hardware --noise 0.3",
        "--agent lqr --scenario center-out --seed 6",
        "--agent pd --env Arm3LinkGoal-v0 --noise 0.1",
        "--agent osc --env Arm3LinkTrack-v0",
        "--agent pd:shield --env Arm3LinkObstacles-v0 --noise 0.1",
    ],
)
def test_a_dataset_replays_bit_for_bit(record, line):
    dataset = record(line)
    assert len({episode.rewards.sum() for episode in dataset}) == 3
    assert_replays(dataset)


def test_an_arm_of_ones_own_replays_in_a_process_that_knows_only_minari(record):
    record("--agent pd --arm", FIXTURES / "format1" / "arm.toml")
    assert "True True" in output_of(f"""
        import minari
        dataset = minari.load_dataset("{ID}")
        env, episode = dataset.recover_environment(), dataset[2]
        env.reset(seed=next(dataset.storage.get_episode_metadata([2]))["seed"])
        seen, rewards, *_ = zip(*map(env.step, episode.actions))
        print((episode.observations[1:] == seen).all(), (episode.rewards == rewards).all())
    """)


@pytest.mark.parametrize("folder", ["format1", "format5/conditions", "format5/scene"])
def test_the_pinned_dataset_opens_and_replays(folder, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(FIXTURES / folder / "minari"))
    dataset = minari.load_dataset("pinned-v0")
    assert dataset.total_steps == 100 and dataset.storage.metadata["arm_envs"]["format"] == 1
    assert_replays(dataset, lambda stored, ours: assert_allclose(stored, ours, atol=2e-6))


def test_the_default_id_and_the_metadata_tell_the_settings(cli):
    line = "record --agent ppo --training-seed 2 --env Arm2Link-v0 --episodes 1 --seed 5"
    code, said, _ = cli(line)
    (name,) = listed()
    assert code == 0 and name == "arm-envs/Arm2Link/nominal/ppo-seed2-v0" and name in said
    dataset = minari.load_dataset(name)
    stored = dataset.storage.metadata
    assert stored["arm_envs"].items() >= {"agent": "ppo", "training_seed": 2, "seed": 5}.items()
    policy = agents.load("ppo", TWO_LINK, seed=2)
    assert_array_equal(dataset[0].actions, policy.predict(dataset[0].observations[:-1])[0])
    pinned = json.loads((FIXTURES / "format1/minari/pinned-v0/data/metadata.json").read_text())
    assert pinned.keys() <= stored.keys() and pinned["arm_envs"].keys() <= stored["arm_envs"].keys()


@pytest.mark.parametrize(("scenario", "expert"), [("nominal", "ilqr"), ("delay", "ilqr:adaptive")])
def test_the_expert_scores_one_and_random_actions_zero(record, scenario, expert):
    dataset = record(f"--agent {expert} --scenario {scenario} --seed 0")
    best = np.mean([dataset[i].rewards.sum() for i in range(2)])
    (floor,) = benchmarks.evaluate("random", "Arm3Link-v0", scenario=scenario, episodes=2)
    scores = minari.get_normalized_score(dataset, np.array([floor["return_mean"], best]))
    assert_allclose(scores, [0, 1], atol=1e-9)
    assert all(episode.infos["is_success"][-1] for episode in dataset)


def test_an_expert_that_is_none_gives_no_scale(monkeypatch):
    monkeypatch.setattr(recording, "expert_for", lambda task: "random")
    with pytest.warns(UserWarning, match="no reference scores: random does no better"):
        assert recording.reference_scores(choose_task(None, None)) == {}


def test_noise_has_its_size_and_belongs_to_the_episode():
    task = choose_task(None, None)
    zero = resolve("zero").entries(task.make())[0].build(task.make())
    batch = np.array([each.actions for each in collect(task, zero, range(20), 0.2)])
    assert batch.std(axis=0).mean() == pytest.approx(0.2, rel=0.1) and abs(batch.mean()) < 0.01
    assert_array_equal(collect(task, zero, range(13, 14), 0.2)[0].actions, batch[13])


def test_an_adaptive_agent_does_not_take_the_noise_for_a_flaw_of_the_arm():
    task, payloads = choose_task(None, None), []

    class Watched(agents.PD):
        def predict(self, *arguments, **options):
            actions, state = super().predict(*arguments, **options)
            payloads.append(self.estimates(state).payload)
            return actions, state

    errors = []
    for _ in "told", "not told":
        collect(task, Watched(task.make(), adaptive=True), range(8), 0.2)
        errors.append(np.abs(payloads[-50:]).mean())
        Watched.record_sent_action = lambda *_: None
    assert errors[0] < errors[1] / 3


def test_a_diverging_episode_is_cut_and_marked(cli, writing_here):
    Path("bare.toml").write_text(
        "format = 1\nlengths = [0.3, 0.3]\nmasses = 1\nmax_torque = 400\ngravity = 0\n"
    )
    code, _, errors = cli(f"record --agent random --arm bare.toml --episodes 4 --out {ID}")
    dataset = minari.load_dataset(ID)
    cut = sum(start["diverged"] for start in starts(dataset))
    assert code == 0 and cut and f"{cut} episodes diverged" in errors
    assert_replays(dataset)


def test_an_agent_may_overshoot_the_action_space_and_write_on_its_input(record, own_agents):
    assert_replays(record("--agent recorded:Wild"))


@pytest.mark.parametrize(
    ("agent", "cause"),
    [
        ("Raises", "KeyError: 'gain'"),
        ("Nan", "NaN in the episode with the seed 2"),
        ("Misshapen", "shape (1, 3); got (3,)"),
        ("Dies", "its process died"),
    ],
)
@pytest.mark.usefixtures("writing_here")
def test_an_agent_that_fails_late_leaves_the_old_dataset(cli, store, own_agents, agent, cause):
    put("old")
    line = f"record --agent recorded:{agent} --episodes 3 --seed 0 --out {ID} --overwrite"
    code, _, errors = cli(line)
    assert code == 1 and cause in errors and "Traceback" not in errors
    assert listed() == {ID: "old"} and not leftovers(store)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("--episodes 0", "episodes must be"),
        ("--seed -1", "seed must be"),
        ("--noise nan", "noise must be"),
        ("--scenario all", "Unknown scenario"),
        ("--training-seed 1", "no training seeds"),
        *((f"--out {name}", "dataset id") for name in ("../out-v0", "/out-v0", "ab//c-v0", "abc")),
        ("--out a/b-v0", "two or more"),
        ("--out data/b-v0", "would hide datasets"),
        (f"--out {ID}/inner-v0", "cannot hold another"),
        (f"--out {ID}", "add --overwrite"),
        ("--out group-v0 --overwrite", "is no dataset"),
    ],
)
def test_bad_input_changes_nothing(cli, tmp_path, line, cause):
    put("old")
    put("grouped", "group-v0/member-v0")
    code, _, errors = cli(f"record --agent pd {line}")
    assert code == 1 and cause in errors and errors.count("\n") == 1
    assert listed() == {ID: "old", "group-v0/member-v0": "grouped"}
    assert [path.name for path in tmp_path.iterdir()] == ["store"]


def test_a_missing_extra_is_named(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "minari", None)
    code, _, errors = cli("record --agent pd")
    assert code == 1 and '".[minari]"' in errors


def test_overwriting_replaces_the_dataset(record, store):
    put("old")
    (store / ID / "README.md").write_text("my notes")
    assert record("--agent pd --overwrite").total_episodes == 3 and not leftovers(store)
    assert (store / ID / "README.md").read_text() == "my notes"


def test_overwriting_goes_through_a_link(store, tmp_path):
    put("old")
    (store / ID).rename(tmp_path / "disk")
    (store / ID).symlink_to(tmp_path / "disk")
    put("new", overwrite=True)
    assert "new" in (tmp_path / "disk/data/metadata.json").read_text()
    assert (store / ID).is_symlink() and not leftovers(tmp_path)


def test_minari_can_delete_all_that_was_recorded(record, store):
    put("deep", "lab/inner/deep-v0")
    (store / "lab" / ".deleted-v0.lock").touch()  # as 1.1.0 left them
    record("--agent pd")
    for dataset_id in listed():
        minari.delete_dataset(dataset_id)
    for name in "lab/inner", "lab":
        namespace.delete_namespace(name)
    assert not list(store.iterdir())


def test_a_recording_under_way_is_left_alone(store):
    with pytest.raises(KeyboardInterrupt), storage.staged(ID, False) as folder:
        with pytest.raises(ValueError, match="Another arm-bench"):
            put("rival", overwrite=True)
        put("other", "lab/other-v0")
        assert folder.exists()
        raise KeyboardInterrupt
    assert listed() == {"lab/other-v0": "other"} and not leftovers(store)


def test_a_dataset_that_another_program_made_meanwhile_is_kept(store):
    with pytest.raises(ValueError, match="add --overwrite"), storage.staged(ID, False) as folder:
        (folder / "data").mkdir()
        (store / ID / "data").mkdir(parents=True)


def test_a_kill_between_the_two_renames_is_undone_next_time(store):
    put("old")
    (draft := store / "lab" / ".test-v0.0123456789ab.draft").joinpath("new").mkdir(parents=True)
    (store / ID).rename(draft / "old")
    put("other", "other-v0")
    assert listed() == {ID: "old", "other-v0": "other"} and not leftovers(store)


@pytest.mark.skipif(os.name != "posix", reason="it sends signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_a_signal_leaves_no_half_dataset(store, name):
    put("old")
    done = python(f"""
        import signal, sys
        from benchmarks.cli import main
        from benchmarks.record.storage import Writer
        signal.signal(signal.SIGINT, signal.default_int_handler)
        add = Writer.add
        Writer.add = lambda *arguments: (add(*arguments), signal.raise_signal(signal.{name}))
        sys.exit(main("record --agent pd --out {ID} --overwrite".split()))
    """)
    killed = name == "SIGKILL"
    assert done.returncode == (-signal.SIGKILL if killed else 130)
    assert "Traceback" not in done.stderr
    assert listed() == {ID: "old"} and bool(leftovers(store)) == killed
    put("other", "other-v0")
    assert not leftovers(store)


@pytest.mark.skipif(os.name != "posix", reason="it limits the size of files")
def test_a_disk_with_no_room_gives_one_line(store):
    put("old")
    done = python(f"""
        import resource, sys
        from benchmarks.cli import main
        resource.setrlimit(resource.RLIMIT_FSIZE, (2**21, 2**21))
        sys.exit(main("record --agent pd --out {ID} --overwrite".split()))
    """)
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert done.stderr.endswith(f"error: {store / ID}: File too large\n")
    assert listed() == {ID: "old"} and not leftovers(store)


def test_an_agent_for_one_observation_gets_one_dictionary():
    def predict(observation, **_):
        return np.r_[observation["desired_goal"], 0], None

    (episode,) = collect(
        choose_task("Arm3LinkGoal-v0", None), SimpleNamespace(predict=predict), range(1), 0.0
    )
    assert_array_equal(episode.actions[:, :2], episode.observations["desired_goal"][1:])
