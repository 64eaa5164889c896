"""Will it work on my robot? Chatter, the latency sweep, the opening sentences and the labels."""

import html
import itertools
import json
import re
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from support import changed, rollout

import agents
import benchmarks
from agents.loading import SHIPPED
from arm_envs import TWO_LINK
from benchmarks.ground.pages import charts
from benchmarks.ground.pages.charts import draw, hand_paths
from benchmarks.ground.scoring.episodes import play
from benchmarks.ground.scoring.kinds import KINDS
from benchmarks.ground.tasks.task import choose_task
from benchmarks.run.findings import findings
from benchmarks.run.sweeps import LATENCY, latency_margins


class Flutter:
    """The first joint's action flips between 0.25 and -3, and the second's between ±0.1."""

    def predict(self, observation, state=None, **_):
        action = [0.25, 0.1] if state else [-3.0, -0.1]
        return np.broadcast_to(action, (*observation.shape[:-1], 2)), not state


@pytest.mark.parametrize(("elbow", "chatter"), [(5, (1.25 + 0.2) / 2), (0, 1.25)])
def test_chatter_is_the_mean_change_in_what_the_motors_are_given(elbow, chatter):
    task = choose_task(None, changed(TWO_LINK, max_torque=[16, elbow]))
    played = play(task, Flutter(), 3, 2)
    assert played.scores["chatter"] == pytest.approx([chatter] * 2)
    assert played.actions[0, :2].tolist() == [[-1, -0.1 * bool(elbow)], [0.25, 0.1 * bool(elbow)]]
    assert played.angles[0, 1:] == pytest.approx(rollout(Flutter(), task.make_vec(1), 3)[1][:, 0])


def test_hardware_brings_a_latency_sweep_that_a_plain_loop_confirms(cli):
    line = "run --env Arm2Link-v0 --agents osc osc:adaptive zero --episodes 10"
    code, table, _ = cli(f"{line} --scenario nominal hardware")
    document = json.loads(Path("results/results.json").read_text())
    curve = [each for each in document["latency_sweep"] if each["agent"] == "osc"]
    assert code == 0 and (curve[0]["latency"], curve[-1]["latency"]) == (0, 0.06)
    for point in curve:
        env = gym.make_vec("Arm2Link-v0", 10, disturbances={"latency": point["latency"]})
        assert point["success_rate"] == rollout(agents.OSC(env), env)[0]["is_success"].mean()
    plain, adaptive = document["latency_margins"]
    assert 0 < plain["margin"] < adaptive["margin"] == 0.06

    page = html.unescape(Path("results/report.html").read_text("utf-8"))
    opening, details = page.split("<details>", 1)
    assert "hardware on Arm2Link-v0, osc:adaptive leads" in opening and "≥60</td>" in opening
    assert "latency is the only flaw" in opening and "torques under hardware" in details
    assert re.findall(r'alt="(\S+), (?:reached|missed)"', details) == ["osc", "osc:adaptive"]
    assert "chatter" in table and max(len(x) for x in table.splitlines() if "─" in x) <= 100
    header = Path("results/episodes.csv").read_text().splitlines()[0]
    assert header.endswith(",diverged,chatter,rms_error,touched")


def test_a_report_of_failures_and_floors_alone_claims_no_winner(tmp_path):
    contenders = {"broken": lambda env: 1 / 0, "zero": "zero"}
    benchmarks.evaluate(contenders, "Arm2Link-v0", scenario="hardware", episodes=1, out=tmp_path)
    (points,) = re.findall("<ul>(.*?)</ul>", (tmp_path / "report.html").read_text("utf-8"))
    assert points == "<li>Failed to run, with no score where that happened: broken.</li>"


@pytest.mark.parametrize(
    ("rates", "margin"),
    [([1, 0.9, 0.88, 1], 0.005), ([0.8, 1, 1], None), ([1, 0], 0), ([1, 1, None, 1], 0.005)],
)
def test_a_margin_ends_at_the_first_drop(rates, margin):
    swept = [
        {"env": "A", "task": "reach", "agent": "a", "latency": latency, "success_rate": rate}
        for latency, rate in zip(LATENCY.values, rates, strict=False)
    ]
    assert latency_margins(swept) == [{"env": "A", "agent": "a", "margin": margin}]


@pytest.mark.parametrize(
    ("task", "key", "values", "margin"),
    [
        ("track", "rms_error_mean", [1e-4, 0.01, 0.011, 1e-4], 0.005),
        ("obstacles", "touch_rate", [0, 0, 0.1, 0.12], 0.01),
        ("obstacles", "touch_rate", [0.5, 0], None),
        ("obstacles", "touch_rate", [0, None], 0),
    ],
)
def test_each_task_has_a_margin_by_its_own_score(task, key, values, margin):
    swept = [
        {"env": "A", "task": task, "agent": "a", "latency": latency, "success_rate": 0, key: value}
        for latency, value in zip(LATENCY.values, values, strict=False)
    ]
    assert latency_margins(swept)[0]["margin"] == margin


def test_a_run_of_several_tasks_keeps_their_scores_apart(cli):
    line = "run --env Arm3Link-v0 Arm3LinkTrack-v0 Arm3LinkObstacles-v0 --agents pd pd:shield"
    code, printed, _ = cli(f"{line} --episodes 3 --scenario nominal hardware")
    headers = [line.split()[:3] for line in printed.splitlines() if "median" in line][::2]
    assert code == 0 and [*map(" ".join, headers)] == [
        "success 95% error",
        "RMS success 95%",
        "success 95% touched",
    ]
    assert "Arm3LinkTrack-v0, RMS distance in mm" in printed and "touch rate in %" in printed

    page = html.unescape(Path("results/report.html").read_text("utf-8"))
    reaching, tracking, obstacles, sweep = page.split("<details>")[0].split("<section>")[1:]
    assert "settle" in reaching and not re.search("RMS|touch|arms", reaching)
    assert not re.search("settle|touch|arms", tracking) and "touch rate ranges" in obstacles
    results = json.loads(Path("results/results.json").read_text())["results"]
    rms = next(each["rms_error_mean"] for each in results if each["task"] == "track")
    assert f"RMS distance is {1e3 * rms:.3f} mm for pd and pd:shield" in tracking
    assert re.findall(r'alt="\S+: (.+?)"', sweep) == [
        "success",
        "RMS distance",
        "success",
        "success",
        "touch rate",
        "stuck rate",
    ]
    assert re.findall(r"episodes of (\d) s", page) == ["2", "4", "3"]
    assert re.search(r'alt="pd, \S+ mm RMS"', page) and 'alt="pd, touched"' in page


def test_a_reaching_policy_shows_no_learning_curve_on_another_task_or_in_a_shield(tmp_path):
    shutil.copytree(SHIPPED / "ppo" / "Arm3Link-v0" / "seed0", folder := tmp_path / "reaching")
    for agent, env, shown in [
        (f"{folder}", "Arm3Link-v0", True),
        (f"{folder}:shield", "Arm3Link-v0", False),
        (f"{folder}", "Arm3LinkTrack-v0", False),
    ]:
        benchmarks.evaluate(agent, env, episodes=1, out=tmp_path)
        assert (
            "Success against training time" in (tmp_path / "report.html").read_text("utf-8")
        ) == shown


def test_small_pictures_show_each_episodes_own_path_or_circles(monkeypatch):
    monkeypatch.setattr(charts, "_svg", lambda figure: figure.axes[0])

    def pictured(env_id):
        task = choose_task(env_id, None)
        played, env = play(task, agents.PD(task.make()), 5, 2), task.make_vec(2)
        task.reset(env, 5)
        chart = hand_paths("", played.paths, played.targets, 1, played.scenery, [False, True])
        return chart.svg, env

    axes, env = pictured("Arm3LinkTrack-v0")
    assert np.array_equal([line.get_xydata() for line in axes.lines[1::2]], env.path)
    axes, env = pictured("Arm3LinkObstacles-v0")
    circles = [[*patch.center, patch.radius] for patch in axes.patches[1:]]
    assert circles == env.obstacles.reshape(-1, 3).tolist()
    assert [line.get_linestyle() for line in axes.lines[::2]] == ["-", ":"]


def result(agent, rate, settle=0.5, env="A", scenario="s", episodes=200, time=1e-5):
    scores = {"success_rate": rate, "settle_time_mean": settle, "chatter_mean": settle / 10}
    labels = {"agent": agent, "env": env, "scenario": scenario, "episodes": episodes}
    return labels | scores | {"predict_time_median": time, "error": "oops" * (rate is None)}


@pytest.mark.parametrize(
    ("results", "words"),
    [
        ([result("a", 0.5)], "on A, a has 50.0% success, and a settle time of 0.50 s.$"),
        ([result("a", 0.9999)], "99.9% success"),
        ([result("a", 0)], "a never succeeds.$"),
        ([result("a", 0), result("b", 0)], "no agent ever succeeds.$"),
        ([result("a", 0.5, 0.1), result("b", 1)], "b leads with 100% success. 1 of 2 stays below"),
        ([result("a", 1), result("b", 1, 0.3)], r"a and b tie at 100%.* is b \(0.30 s\)"),
        ([result("a", 1), result("b", 1, 0.501)], r"settle are a and b \(about 0.50 s\)"),
        ([result("a", 1), result("b", 0.99)], "a leads .*, and b is too close to tell apart"),
        ([result("a", 1, episodes=2), result("b", 0.5, episodes=2)], "b is too close"),
        ([result(name, 1) for name in "abcdefgh"], "8 of 8 agents tie.* a, b, c and 5 more"),
        ([result("a", 1, 0.4), result("b", 1, time=2e-6)], r"cheapest is b \(2.00 µs.*est is a "),
        ([result("a", None), result("b", 0.5)], "b has 50.0%.* Failed to run.*: a.$"),
        (
            [result("a", 1), result("b", 0.2), result("a", 0.6, env="B"), result("b", 1, env="B")],
            "on both arms, a leads with 80.0%.* No agent is at 90% or more on every arm",
        ),
        (
            [result("a", 1), result("b", 0.5), result("b", 1, env="B")],
            "on A, a leads.* on B, b has 100%.* No agent is at 90%",
        ),
        (
            [result("a", rate, scenario=s) for s, rate in zip("stuv", [1, 1, 0.1, 1], strict=True)],
            r"^Under s [^U]* Under u [^U]*$",
        ),
    ],
)
def test_the_opening_says_no_more_than_the_results(results, words):
    assert re.search(words, " ".join(findings(results)))


def test_on_tracking_the_opening_goes_by_rms_distance():
    scores = {"s": (1, 0.002), "t": (0, 0.011), "u": (0.5, 0.05), "v": (1, 0.001)}
    results = [
        result(agent, rate, scenario=scenario) | {"rms_error_mean": factor * rms}
        for scenario, (rate, rms) in scores.items()
        for agent, factor in (("a", 2), ("b", 1))
    ]
    first, hardest, *_ = findings(results, kind=KINDS["track"])
    assert first.startswith("Under s on A, the RMS distance ranges from 2.00 mm for b, to 4.00 mm")
    assert first.endswith("a and b tie at 100% success.") and hardest.startswith("Under u")


def test_the_opening_gives_each_agent_its_narrower_margin():
    margins = {"a": (0.06, 0.02), "b": (0.03, 0.03), "c": (0.06, None)}
    listed = [
        {"agent": agent, "env": env, "margin": margin}
        for agent, own in margins.items()
        for env, margin in zip("AB", own, strict=True)
    ]
    (sentence,) = findings([], listed)
    assert sentence.endswith("up to 30 ms for b; but not even with no latency for c.")


@pytest.mark.parametrize("kind", ["scattered", "one spot", "lines", "one line"])
def test_every_series_is_named_inside_the_plot_and_no_names_overlap(kind):
    random, steps = np.random.default_rng(0), np.arange(8)
    make = {
        "scattered": lambda: tuple(random.lognormal(size=2)),
        "one spot": lambda: (1.0, 1.0),
        "lines": lambda: (steps, random.random(8).cumsum()),
        "one line": lambda: (steps, np.ones(8)),
    }[kind]
    series = {f"agent{i}" + ":adaptive" * (i % 2): make() for i in range(24)}
    (axes,) = draw(series, yscale="log").axes
    assert sorted(text.get_text() for text in axes.texts) == sorted(series)
    boxes = [text.get_window_extent() for text in axes.texts]
    assert not any(a.padded(-0.1).overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert all(axes.bbox.padded(3).count_contains(box.corners()) == 4 for box in boxes)


def test_a_name_lies_nearest_to_its_own_point():
    series = {f"p{x}{y}": (x, y) for x in range(4) for y in range(5)}
    (axes,) = draw(series).axes
    points = axes.transData.transform(list(series.values()))
    for text in axes.texts:
        centre = text.get_window_extent().get_points().mean(axis=0)
        assert list(series)[np.linalg.norm(points - centre, axis=1).argmin()] == text.get_text()
