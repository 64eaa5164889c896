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
from benchmarks.common.pages import charts
from benchmarks.common.pages.charts import draw, hand_paths
from benchmarks.common.scoring.episodes import play
from benchmarks.common.scoring.methods import SCORINGS
from benchmarks.common.tasks import choose_task
from benchmarks.run.findings import findings
from benchmarks.run.results import LATENCY, latency_margins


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
    assert "hardware scenario, osc:adaptive reached all" in opening and "≥60</td>" in opening
    assert "latency is the only disturbance" in opening and "torques under hardware" in details
    assert re.findall(r'alt="(\S+), (?:reached|missed)"', details) == ["osc", "osc:adaptive"]
    assert "chatter" in table and max(len(x) for x in table.splitlines() if "─" in x) <= 100
    header = Path("results/episodes.csv").read_text().splitlines()[0]
    assert header.endswith(",rms_error,touched,steps,task,final_angle,overspeed,peak_speed,action")


def test_the_report_opens_with_accuracy_against_compute_time(monkeypatch, tmp_path):
    drawn = []
    monkeypatch.setattr(charts, "_svg", lambda figure: drawn.append(figure.axes[0]) or b"")
    results = benchmarks.evaluate(["pd", "ppo"], episodes=2, scenario="nominal", out=tmp_path)
    first, second = (tmp_path / "report.html").read_text("utf-8").split("<section>")[1:3]
    assert first.startswith("<h2>Accuracy against compute time") and "Findings" in second
    assert re.findall(r'alt="(\S+),', first) == ["Arm2Link-v0", "Arm3Link-v0"]
    for axes, ppo in zip(drawn, results[1::2], strict=False):
        point = [1e6 * ppo["predict_time_median"], 1e3 * ppo["final_error_median"]]
        assert axes.lines[1].get_xydata()[0] == pytest.approx(point)


def test_a_report_of_failures_and_floors_alone_claims_no_winner(tmp_path):
    contenders = {"broken": lambda env: 1 / 0, "zero": "zero"}
    benchmarks.evaluate(contenders, "Arm2Link-v0", scenario="hardware", episodes=1, out=tmp_path)
    (points,) = re.findall("<ul>(.*?)</ul>", (tmp_path / "report.html").read_text("utf-8"))
    assert points == "<li>Scores are missing where broken failed to run.</li>"


@pytest.mark.parametrize(
    ("rates", "margin"),
    [([1, 0.9, 0.88, 1], 0.005), ([0.8, 1, 1], None), ([1, 0], 0), ([1, 1, None, 1], 0.005)],
)
def test_a_margin_ends_at_the_first_drop(rates, margin):
    swept = [
        {"env": "A", "scoring": "reach", "agent": "a", "latency": latency, "success_rate": rate}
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
        {
            "env": "A",
            "scoring": task,
            "agent": "a",
            "latency": latency,
            "success_rate": 0,
            key: value,
        }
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
    *sections, sweep = page.split("<details>")[0].split("<section>")[1:]
    reaching, tracking, obstacles = sections[1::2]
    for name, opening in zip(["reaching", "tracking", "obstacles"], sections[::2], strict=True):
        assert opening.startswith(f"<h2>Accuracy against compute time: {name}</h2>")
        assert re.findall(r'alt="\S+, (\w+)', opening) == ["nominal", "hardware"]
    assert "settle" in reaching and not re.search("RMS|touch|arms", reaching)
    assert (
        not re.search("settle|touch|arms", tracking)
        and "touch rate was lowest for pd:shield" in obstacles
    )
    results = json.loads(Path("results/results.json").read_text())["results"]
    rms = next(each["rms_error_mean"] for each in results if each["task"] == "track")
    assert f"RMS distance was {1e3 * rms:.3f} mm for every agent" in tracking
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


def test_each_episodes_traces_are_its_own_though_they_share_a_figure(monkeypatch):
    def drawn(figure):
        above, below = figure.axes
        return above.get_ylim(), above.lines[1].get_ydata(), below.lines[1].get_ydata()

    monkeypatch.setattr(charts, "_svg", drawn)
    angles, actions = np.arange(8.0).reshape(4, 2), np.linspace(-1, 1, 6).reshape(3, 2)
    _, small = charts.joint_traces(0.02, {"a": (50 * angles, -actions), "b": (angles, actions)})
    (low, high), angle, torque = small.svg
    assert -1 < low < 0 and 7 < high < 8 and angle.tolist() == [1, 3, 5, 7]
    assert torque == pytest.approx([-60, 20, 100, 100])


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
    scores["final_error_median"] = settle / 1000
    return labels | scores | {"predict_time_median": time, "error": "oops" * (rate is None)}


@pytest.mark.parametrize(
    ("results", "words"),
    [
        ([result("a", 0.5)], "a reached 50.0% of the targets. It settled in 0.50 s on average."),
        ([result("a", 1, scenario="nominal")], "^On A with no disturbances, a reached all the"),
        ([result("a", 0.9999)], "99.9% of the targets"),
        ([result("a", 0)], "a never succeeded."),
        ([result("a", 0), result("b", 0)], "no agent ever succeeded."),
        ([result("a", 0.5, 0.1), result("b", 1)], "b reached all.* was below 90% for a."),
        ([result("a", 1), result("b", 1, 0.3)], "a and b reached all.* b settled soonest, in 0.30"),
        ([result("a", 1), result("b", 1, 0.3)], "lowest for b, at 0.30 mm, and highest for a, at"),
        ([result("a", 1, 1e-4)], "error was less than 0.001 mm.$"),
        ([result("a", 1), result("b", 1, 0.501)], "a and b settled soonest, in about 0.50 s"),
        ([result("a", 1), result("b", 0.99)], "a reached all .* lead over b is small enough"),
        ([result("a", 1, episodes=2), result("b", 0.5, episodes=2)], "lead over b is small"),
        ([result(name, 1) for name in "abcdefgh"], "all 8 agents reached.* a, b, c and 5 others"),
        ([result(name, 1 - (name == "h")) for name in "abcdefgh"], "7 of the 8 agents reached"),
        (
            [result("a", 1, 0.4), result("b", 1, time=2e-6)],
            "b needed the least compute time, 2.00 µs.* slowest was a, with 10.0 µs.* from a, and "
            "changed by 4.0%",
        ),
        ([result("a", None), result("b", 0.5)], "b reached 50.0%.* where a failed to run.$"),
        (
            [result("a", 1), result("b", 0.2), result("a", 0.6, env="B"), result("b", 1, env="B")],
            "On both arms.* a did best, and reached 80.0%.* No agent succeeded in at least 90%",
        ),
        (
            [result("a", 1), result("b", 0.5), result("b", 1, env="B")],
            "On A .*, a reached all.* On B .*, b reached all.* No agent succeeded",
        ),
        (
            [result("a", rate, scenario=s) for s, rate in zip("stuv", [1, 1, 0.1, 1], strict=True)],
            r"^On A in the s [^O]* On A in the u [^O]*$",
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
    first, hardest, *_ = findings(results, scoring=SCORINGS["track"])
    assert first == (
        "On A in the s scenario, a and b followed all the paths to within 10 mm. The mean RMS "
        "distance was lowest for b, at 2.00 mm, and highest for a, at 4.00 mm."
    )
    assert hardest.startswith("On A in the u scenario")


def test_the_opening_gives_each_agent_its_narrower_margin():
    margins = {"a": (0.06, 0.02), "b": (0.03, 0.03), "c": (0.06, None)}
    listed = [
        {"agent": agent, "env": env, "margin": margin}
        for agent, own in margins.items()
        for env, margin in zip("AB", own, strict=True)
    ]
    (sentence,) = findings([], listed)
    assert sentence == (
        "On both arms with latency as the only disturbance, b kept 90% success up to 30 ms. "
        "By contrast, c fell short of that even with no latency."
    )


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
