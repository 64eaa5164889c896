"""Different seeds share no episode, in any command, and every episode can be replayed."""

import csv
import json
import shutil
from pathlib import Path

import minari
import pytest
from support import FIXTURES

import benchmarks
from benchmarks.common.scoring.episodes import play
from benchmarks.common.tasks import (
    EPISODES_PER_SEED,
    TUNING_SEED,
    VALIDATION_SEED,
    first_episode,
)
from benchmarks.gradients.studies import STUDIES
from benchmarks.run.evaluation import MAX_EPISODES
from benchmarks.tune import objective

pytestmark = pytest.mark.usefixtures("blank_charts")
TUNE = "tune --agent pd --env Arm2Link-v0 --episodes 3"


def episodes(seed, out):
    benchmarks.evaluate("pd", "Arm2Link-v0", episodes=5, seed=seed, out=out)
    return list(csv.DictReader((out / "episodes.csv").read_text().splitlines()))


@pytest.fixture
def played(monkeypatch):
    """The seeds of the episodes that `tune` plays."""
    seeds = set()

    def spy(task, agent, seed, count):
        seeds.update(range(seed, seed + count))
        return play(task, agent, seed, min(count, 3))

    monkeypatch.setattr(objective, "play", spy)
    return seeds


def test_runs_share_no_episode_and_watch_replays_any(cli, tmp_path, monkeypatch):
    rows = [row for seed in (0, 1, 2**39) for row in episodes(seed, tmp_path)]
    assert len({row["return"] for row in rows}) == 15
    assert [int(row["seed"]) for row in rows[:5]] == [0, 1, 2, 3, 4]

    shown = []
    monkeypatch.setattr("benchmarks.common.animation.encoded", lambda *_: b"")
    monkeypatch.setattr("benchmarks.watch.stage.Stage.frames", lambda stage, _: shown.append(stage))
    for row in (rows[8], rows[-1]):
        assert cli(f"watch --env Arm2Link-v0 --agents pd --seed {row['seed']} --save a.gif")[0] == 0
        stage = shown.pop()
        while not stage.is_over:
            stage.step()
        env = stage.players[0].env
        distance = sum((env.arm.hand(env.q) - env.target) ** 2) ** 0.5
        assert distance == pytest.approx(float(row["final_error"]), rel=1e-4)


def test_no_run_scores_an_episode_that_chose_a_gain_or_validated_a_policy():
    validation, tuning = (offset % EPISODES_PER_SEED for offset in (VALIDATION_SEED, TUNING_SEED))
    assert MAX_EPISODES <= validation <= tuning - 100_000 <= EPISODES_PER_SEED - 200_000


def test_searches_share_no_episode_and_no_held_out_one(cli, played):
    for seed in range(2):
        assert cli(f"{TUNE} --trials 1 --seed {seed} --out {seed}.toml")[0] == 0
    assert len(played) == 2 * (3 + 500) and {TUNING_SEED, VALIDATION_SEED} < played


@pytest.mark.parametrize(("folder", "episode_seed"), [("format1", 0), ("format5", 1)])
def test_a_stored_search_goes_on_with_its_own_episodes(folder, episode_seed, cli, played):
    log = Path(shutil.copy(FIXTURES / folder / "gains.trials.json", "."))
    stored = json.loads(log.read_text())
    stored["settings"]["seed"] = 1
    log.write_text(json.dumps(stored))
    for trials in (4, 5):
        assert cli(f"{TUNE} --trials {trials} --seed 1 --out gains.toml")[0] == 0
    first = TUNING_SEED + first_episode(episode_seed)
    assert {seed for seed in played if seed >= TUNING_SEED} == {first, first + 1, first + 2}
    assert json.loads(log.read_text())["trials"][:3] == stored["trials"]


def test_datasets_share_no_episode(cli, monkeypatch, tmp_path):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    monkeypatch.setattr("benchmarks.record.recording.reference_scores", lambda _: {})
    starts = set()
    for flag in ("", "--seed 0", "--seed 1"):
        line = f"record --agent pd --env Arm2Link-v0 --episodes 3 --out pd-v0 --overwrite {flag}"
        assert cli(line)[0] == 0
        starts |= {each.observations[0].tobytes() for each in minari.load_dataset("pd-v0")}
    assert len(starts) == 9


def test_gradient_studies_share_no_repeat(cli, monkeypatch):
    study, seeds = STUDIES["jacobians"], []
    monkeypatch.setitem(
        STUDIES, "jacobians", lambda each: seeds.extend(each.seeds()) or study(each)
    )
    for seed in range(2):
        assert cli(f"gradients --studies jacobians --repeats 2 --seed {seed}")[0] == 0
    assert seeds == [0, 1, 2, 3]
