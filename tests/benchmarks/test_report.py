"""Will it work on my robot? Chatter, the latency sweep, the findings and the labels."""

import html
import itertools
import json
import re
import shutil
from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from support import changed, rollout

import agents
import benchmarks
from agents.loading import SHIPPED
from arm_envs import PANDA, TWO_LINK, Box, Cylinder, Scene
from benchmarks.common.pages import charts
from benchmarks.common.pages.charts import draw, hand_paths
from benchmarks.common.scoring.episodes import play
from benchmarks.common.tasks import choose_task
from benchmarks.run.report import findings
from benchmarks.run.results import LATENCY, latency_margins, wilson_interval

pytestmark = pytest.mark.usefixtures("blank_charts")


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
    episode, _ = played.pictured[0]
    assert episode.u[:2].tolist() == [[-16, -0.1 * elbow], [4, 0.1 * elbow]]
    assert episode.q[1:] == pytest.approx(rollout(Flutter(), task.make_vec(1), 3)[1][:, 0])


@pytest.mark.draws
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
    assert f"{1000 * plain['margin']:.0f}</td>" in opening and "≥60</td>" in opening
    assert re.findall(r'alt="(\S+), (?:reached|missed)"', details) == ["osc", "osc:adaptive"]
    assert "chatter" in table and max(len(x) for x in table.splitlines() if "─" in x) <= 100
    header = Path("results/episodes.csv").read_text().splitlines()[0]
    assert header.endswith(",steps,task,final_angle,overspeed,peak_speed,action,dt,tolerance")


@pytest.mark.draws
def test_the_report_opens_with_accuracy_against_compute_time(monkeypatch, tmp_path):
    drawn = []
    monkeypatch.setattr(charts.Chart, "image", lambda chart, _: drawn.append(chart) or b"")
    results = benchmarks.evaluate(["pd", "ppo"], episodes=2, scenario="nominal", out=tmp_path)
    first, second = (tmp_path / "report.html").read_text("utf-8").split("<section>")[1:3]
    assert second.split("</ul>")[0].count("<li>") == 3
    assert re.findall(r'alt="(\S+),', first) == ["Arm2Link-v0", "Arm3Link-v0"]
    for chart, pd, ppo in zip(drawn, results[::2], results[1::2], strict=False):
        (axes,) = chart.draw().axes
        point = [1e6 * ppo["predict_time_median"], 1e3 * ppo["final_error_median"]]
        assert axes.lines[1].get_xydata()[0] == pytest.approx(point)
        # The axis stops at a hundredth of the tolerance.
        assert pd["final_error_median"] < 1e-5 and axes.lines[0].get_ydata() == pytest.approx(0.1)
        assert 0.03 < axes.get_ylim()[0] < 0.1

    by_steps, by_time = (chart.draw().axes[0] for chart in drawn if "2Link-v0, by" in chart.caption)
    curve = agents.load("ppo", TWO_LINK).training["curve"]
    for axes, key, unit in (by_steps, "steps", 1e6), (by_time, "seconds", 60):
        points = [[each[key] / unit, 100 * each["success_rate"]] for each in curve]
        assert np.allclose(axes.lines[0].get_xydata()[: len(curve)], points)


@pytest.mark.draws
def test_every_figure_of_the_report_is_saved_for_a_paper(cli):
    assert cli("run --env Arm2Link-v0 --agents pd:kp=99 ppo --episodes 1 --figures pdf")[0] == 0
    files = {path.name: path.read_bytes() for path in Path("results/figures").iterdir()}
    assert len(files) == Path("results/report.html").read_text("utf-8").count("<img")
    assert "learning-curves-arm2link-v0-by-millions-of-steps.pdf" in files
    assert all(each.startswith(b"%PDF") and b"/Type3" not in each for each in files.values())
    assert "Unknown type of figures 'gif'" in cli("run --figures gif")[2]
    with pytest.raises(ValueError, match="give out="):
        benchmarks.evaluate("pd", figures="pdf")


def test_figures_get_names_of_their_own_within_their_folder(tmp_path):
    contenders = dict.fromkeys(["../a", "A", "a?", "x" * 300], "zero:shield")
    benchmarks.evaluate(contenders, "Arm2Link-v0", episodes=1, out=tmp_path, figures="svg")
    saved = list(tmp_path.glob("figures/*.svg"))
    assert len(saved) == (tmp_path / "report.html").read_text("utf-8").count("<img")


def test_a_report_of_failures_and_floors_alone_claims_no_winner(tmp_path):
    contenders = {"broken": lambda env: 1 / 0, "zero": "zero"}
    benchmarks.evaluate(contenders, "Arm2Link-v0", scenario="hardware", episodes=1, out=tmp_path)
    opening = (tmp_path / "report.html").read_text("utf-8").split("<details>")[0]
    assert re.findall("<li>(.*?)</li>", opening) == [
        "broken: failed: ZeroDivisionError: division by zero"
    ]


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
    headers = [line.split()[:3] for line in printed.splitlines() if "p99" in line][::2]
    assert code == 0 and [*map(" ".join, headers)] == [
        "success 95% error",
        "RMS success 95%",
        "success 95% touched",
    ]
    assert "Arm3LinkTrack-v0, RMS distance in mm" in printed and "touch rate in %" in printed

    page = html.unescape(Path("results/report.html").read_text("utf-8"))
    page = re.sub('src="[^"]*"', "", page)
    sections = dict(re.findall("<h2>(.*?)</h2>(.*?)</section>", page, re.DOTALL))
    reaching, tracking = sections["Arm3Link-v0, nominal"], sections["Arm3LinkTrack-v0, nominal"]
    assert "settle" in reaching and not re.search("RMS|touch", reaching)
    assert not re.search("settle|touch", tracking)
    results = json.loads(Path("results/results.json").read_text())["results"]
    rms = next(each["rms_error_mean"] for each in results if each["task"] == "track")
    assert re.search(f"<li>[^<]*{1e3 * rms:.3f} mm", tracking)
    opening = re.findall(r'alt="\S+, (\w+)', sections["Accuracy against compute time"])
    assert opening == ["nominal", "hardware"] * 3
    swept = re.findall(r'alt="\S+: (.+?)"', sections["Scores against latency"])
    assert swept == ["success", "RMS distance", "success", "success", "touch rate", "stuck rate"]
    assert re.search(r'alt="pd, \S+ mm RMS"', page) and 'alt="pd, touched"' in page


def test_a_reaching_policy_shows_no_learning_curve_on_another_task_or_in_a_shield(tmp_path):
    shutil.copytree(SHIPPED / "ppo" / "Arm3Link-v0" / "seed0", folder := tmp_path / "reaching")
    for agent, env, shown in [
        (f"{folder}", "Arm3Link-v0", True),
        (f"{folder}:shield", "Arm3Link-v0", False),
        (f"{folder}", "Arm3LinkTrack-v0", False),
    ]:
        benchmarks.evaluate(agent, env, episodes=1, out=tmp_path)
        assert ("Learning curves" in (tmp_path / "report.html").read_text("utf-8")) == shown


def test_each_episodes_traces_are_its_own_though_they_share_a_figure():
    q, u = np.arange(8.0).reshape(4, 2), np.linspace(-1, 1, 6).reshape(3, 2) * TWO_LINK.max_torque
    episodes = {
        "a": SimpleNamespace(time=np.arange(4), q=50 * q, u=-u),
        "b": SimpleNamespace(time=np.arange(4), q=q, u=u),
    }
    for chart in charts.joint_traces(choose_task("Arm2Link-v0", None), episodes):
        above, below = chart.draw().axes
    (low, high), (_, angle), (_, torque) = above.get_ylim(), above.lines, below.lines
    assert -1 < low < 0 and 7 < high < 8 and angle.get_ydata().tolist() == [1, 3, 5, 7]
    assert torque.get_ydata() == pytest.approx([0, -60, 20, 100])


def test_small_pictures_show_each_episodes_own_path_or_circles():
    def pictured(env_id):
        task = choose_task(env_id, None)
        played, env = play(task, agents.PD(task.make()), 5, 2), task.make_vec(2)
        task.reset(env, 5)
        for touched, (episode, _) in enumerate(played.pictured):
            episode.info["cost"] = np.array([0, touched])
        return hand_paths("", task, played.pictured).draw().axes[0], env

    axes, env = pictured("Arm3LinkTrack-v0")
    assert np.array_equal([line.get_xydata() for line in axes.lines[::2]], env.path)
    axes, env = pictured("Arm3LinkObstacles-v0")
    circles = [[*patch.center, patch.radius] for patch in axes.patches[1:]]
    assert circles == env.obstacles.reshape(-1, 3).tolist()
    assert [line.get_linestyle() for line in axes.lines[1::2]] == ["-", ":"]


def test_small_pictures_of_a_robot_outline_the_scene_and_frame_only_what_is_near():
    turn = np.cos(0.3), 0, 0, np.sin(0.3)
    obstacles = Box((0.4, 0.2, 900), (1, 2, 3), turn), Cylinder(0.1, 0.5, (0.5, 0, 0.25))
    task = SimpleNamespace(arm=PANDA, definition=SimpleNamespace(scene=Scene(-0.02, obstacles)))
    episode = SimpleNamespace(hand=np.array([[0.0, 0, 0], [1, 0.5, 1]]), info={})
    above, side = hand_paths("", task, [(episode, {"target": episode.hand[1]})]).draw().axes

    def area_and_middle(outline):
        x, y = (corners := outline.get_xy()).T
        return [abs(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2, *(corners.min(0) + corners.max(0)) / 2]

    width = 0.4 * np.cos(0.6) + 0.2 * np.sin(0.6)
    expected = [[0.08, 1, 2], [np.pi / 100, 0.5, 0], [900 * width, 1, 3], [0.1, 0.5, 0.25]]
    outlines = [area_and_middle(each) for axes in (above, side) for each in axes.patches]
    assert np.allclose(outlines, expected, rtol=2e-3, atol=1e-4)
    assert np.ptp(side.get_ylim()) < 1.5 and [-0.02] * 2 in [[*a.get_ydata()] for a in side.lines]


def result(agent, rate, quality=0.5, time=1e-5, episodes=200, scoring="reach"):
    scores = dict.fromkeys(["settle_time_mean", "rms_error_mean", "return_mean"], quality)
    scores |= {"success_rate": rate, "success_interval": wilson_interval(rate, episodes)}
    scores |= {"final_error_median": 1 - quality, "predict_time_median": time}
    return {"agent": agent, "scoring": scoring, **scores}


@pytest.mark.parametrize(
    ("results", "named"),
    [
        ([result("A", 0.5)], ["A", "A", "A"]),
        ([result("A", 0.5, 0.1, 1e-6), result("B", 1)], ["B", "B", "B"]),
        ([result("A", 1, time=2e-6), result("B", 1, 0.3)], ["AB", "B", "A"]),
        ([result("A", 1), result("B", 1, 0.5001)], ["AB", "AB", "AB"]),
        ([result("A", 0.99, 0.3), result("B", 1)], ["BA", "A", "AB"]),
        ([result("A", 1, episodes=2), result("B", 0.5, 0.3, episodes=2)], ["AB", "B", "AB"]),
        ([result("A", 0, 0.3), result("B", 0)], ["", "B", "AB"]),
        ([result(a, 1, x, scoring="track") for a, x in (("A", 2), ("B", 1))], ["AB", "B", "AB"]),
        ([result(a, 0, x, scoring="return") for a, x in (("A", 2), ("B", 1))], ["", "A", "AB"]),
        ([result(name, 1) for name in "ABCDEFGHIJ"], ["ABCDEFG"] * 3),
    ],
)
def test_the_findings_name_the_most_successful_and_the_best_and_cheapest_of_those(results, named):
    assert ["".join(re.findall(r"\b[A-J]\b", point)) for point in findings(results)] == named


def test_the_findings_give_the_leaders_figures():
    success, settle, time = findings([result("A", 0.25, 0.1, 1e-6), result("B", 0.75, 0.4, 2e-6)])
    assert "75.0%" in success and "0.400 s" in settle and "2.00 µs" in time


def test_of_several_scenarios_the_first_and_the_hardest_are_unfolded(tmp_path):
    scenarios = ["nominal", "mismatch", "delay", "noise"]
    benchmarks.evaluate("ppo", "Arm2Link-v0", scenario=scenarios, episodes=5, out=tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert re.findall(r"<h2>Arm2Link-v0, (\w+)<", page) == ["nominal", "delay"]
    assert re.findall(r"<summary>Arm2Link-v0, (\w+)<", page) == ["mismatch", "noise"]


@pytest.mark.parametrize("kind", ["scattered", "one spot", "lines", "one line"])
@pytest.mark.draws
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


@pytest.mark.draws
def test_gaps_and_users_names_do_not_upset_a_chart_and_what_is_not_drawn_has_no_name():
    nan, name = np.nan, "$\\no_math{$"
    series = {name: ([1, 2, nan, 1, 2, nan], [1, 2, nan, 3, 4, nan]), "none": ([1, 2], [nan, nan])}
    series |= {"empty": ([], []), "lone": ([1, 2, 3], [2, nan, nan])}
    figure = draw(series, xscale="log")
    assert [text.get_text() for text in figure.axes[0].texts] == [name, "lone"]
    assert b"<svg" in charts.Chart("", lambda: figure).image("svg")


@pytest.mark.draws
def test_a_name_lies_nearest_to_its_own_point():
    series = {f"p{x}{y}": (x, y) for x in range(4) for y in range(5)}
    (axes,) = draw(series).axes
    points = axes.transData.transform(list(series.values()))
    for text in axes.texts:
        centre = text.get_window_extent().get_points().mean(axis=0)
        assert list(series)[np.linalg.norm(points - centre, axis=1).argmin()] == text.get_text()
