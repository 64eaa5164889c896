"""The report of `arm-bench run`, and its figures as files."""

import re
from collections.abc import Mapping, Sequence
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from arm_envs.files import write_atomically
from arm_envs.task.definition import SPEED_TOLERANCE
from arm_envs.task.pose import ANGLE_TOLERANCE
from benchmarks.common.pages import charts
from benchmarks.common.pages.charts import Chart, Styles, plot
from benchmarks.common.pages.page import Section
from benchmarks.common.scoring.episodes import PATHS
from benchmarks.common.scoring.methods import (
    ERROR,
    SCORINGS,
    SETTLE,
    SUCCESS,
    TIME,
    Score,
    scoring_of,
)
from benchmarks.common.terminal import Table
from benchmarks.run.results import LATENCY, Result, Row, Sweep, latency_margins
from benchmarks.run.tables import capital, explained, grouped, heat_maps, score_tables

_NEGLIGIBLE = 0.01  # of the tolerance. Smaller errors differ by nothing that a robot would show
_MOST_NAMES = 8  # in a finding
_LONGEST_NAME = 150  # of a figure's file
_DISTANCE = ERROR._replace(name="distance")
_ACCURACY = (
    "Each point is an agent, and compute time is for one control step. On an axis of errors, the "
    "dashed line is the tolerance, and those below a hundredth of it are drawn at that value."
)
_KEY = (
    "Every agent plays the same seeded episodes. "
    "Effort is the mean squared torque as a share of its limit, and chatter the mean size of its "
    "change from one step to the next, where 2 is from limit to limit. Once an arm spins out of "
    "control, its episode scores the worst there is. The times are the median, the 99th "
    "percentile and the worst of one predict call on one observation; for a shipped policy, of "
    "its compiled forward pass. The gap between two success rates counts as chance if their 95% "
    "intervals overlap."
)
_SPEED_KEY = (
    f" Overspeed is the share of episodes in which a joint passed {SPEED_TOLERANCE:g} times its "
    "speed limit, and those are no success. Peak speed is the fastest that any joint went, in % of "
    "its limit. A bound is the mean time that the joints would need at their speed limits, with no "
    "time to speed up or brake."
)
_MARGIN = (
    " An agent's margin is the last point before it crosses the dashed line. Expect less on a real "
    "robot, which has other disturbances too."
)
_EPISODE = (
    "This is the episode with the seed {}: of the first few, the one with the fewest successes. "
    "The torque is the one commanded, or a servo's mean in each step, in % of each motor's limit. "
    "From the base on, the joints are blue, orange, green, red and so on."
)
_TRAINING = (
    "Each line is one training seed, scored on validation episodes in the conditions that it "
    "trained in. Its time is that of the machine that trained it, and machines differ. Only apg "
    "learns from the arm's equations; other policies learn by trial."
)


def report_sections(rows: Sequence[Row], swept: Mapping[Sweep, Sequence[Result]]) -> list[Section]:
    """It opens with each arm's first and hardest scenario, and the details are folded."""
    styles = charts.styles_for(row.agent.name for row in rows)
    opening: list[Chart] = []
    curves = []
    sections = []
    for _, on_arm in groupby(rows, lambda row: row.task.title):
        scenarios = [list(own) for _, own in groupby(on_arm, lambda row: row.task.scenario_name)]
        hardest = min(scenarios, key=_ease)
        curves += _learning_curves(scenarios[0], styles)
        for own in scenarios:
            task = own[0].task
            title = f"{task.title}, {task.scenario_name}"
            scored = [row for row in own if not row.errors]
            contenders = _contenders(own)
            accuracy = [
                _scatter(f"{title}: {score.name}", scored, score, TIME, styles)
                for score in scoring_of(task).accuracy
                if scored
            ]
            is_main = own in (scenarios[0], hardest)
            if is_main:
                opening += accuracy
            sections.append(
                Section(
                    title,
                    f"{task.scenario.description}. An episode lasts {task.dt * task.steps:g} s.",
                    score_tables([row.result for row in own]),
                    points=findings([row.result for row in contenders]),
                    charts=() if is_main else accuracy,
                    folded=not is_main,
                )
            )
            if scored:
                sections.append(_charts_section(title, scored, styles))
            if own is hardest and contenders:
                sections.append(_episode_section(title, contenders))
    sections = [
        Section("Accuracy against compute time", _ACCURACY, charts=opening),
        Section("The scenarios side by side", tables=heat_maps([row.result for row in rows])),
        *sections,
        *(_sweep_section(sweep, own, styles) for sweep, own in swept.items() if own),
        Section("Learning curves", _TRAINING, charts=curves),
    ]
    sections = [section for section in sections if section.charts or section.tables]

    key = _KEY + _SPEED_KEY if any(row.task.arm.has_speed_limit for row in rows) else _KEY
    scorings = {scoring_of(row.task): row.result for row in rows}
    meanings = [
        f"{capital(each.name)}: {explained(each.explanation, result)}"
        for each, result in scorings.items()
    ]
    sections.append(Section("How to read this", key, points=meanings, folded=True))
    return sorted(sections, key=lambda section: section.folded)


def save_figures(sections: Sequence[Section], folder: Path, kind: str) -> None:
    """Each is named after its section and its caption."""
    names = set()
    for section in sections:
        for chart in section.charts:
            words = re.findall(r"[\w=]+", f"{section.title} {chart.caption.partition('. ')[0]}")
            name = "-".join(words).lower()[:_LONGEST_NAME]
            while name in names:
                name += "_"
            names.add(name)
            write_atomically(folder / f"{name}.{kind}", chart.image(kind))


def _contenders(rows: Sequence[Row]) -> list[Row]:
    return [row for row in rows if not (row.errors or row.agent.is_baseline)]


def _ease(rows: Sequence[Row]) -> list[float]:
    """For ranking scenarios: by the agents' headline scores, and among equals by their quality."""
    scoring = scoring_of(rows[0].task)
    rows = _contenders(rows)
    return [
        score.sign * np.mean([row.result[score.key] for row in rows]) if rows else np.inf
        for score in (*scoring.headlines, scoring.quality)
    ]


def findings(results: Sequence[Result]) -> list[str]:
    """Of one table: who succeeds most, and which of those does it best and most cheaply."""
    if not results:
        return []
    best = _best(results, SUCCESS)
    least = best[0]["success_interval"][0]
    leaders = [result for result in results if result["success_interval"][1] >= least]
    quality = SCORINGS[best[0]["scoring"]].quality
    points = [f"The highest success rate was {_amount(best[0], SUCCESS)}, from {_names(best)}."]
    if not any(result[SUCCESS.key] for result in results):
        points = ["No agent succeeded."]
        quality = ERROR if quality is SETTLE else quality
    elif close := [result for result in leaders if result not in best]:
        points[0] += f" The lead over {_names(close)} is small enough to be chance."
    for score in quality, TIME:
        best = _best(leaders, score)
        subject = f"{score.statistic} {score.name}"
        points.append(
            f"Among these, the best {subject} was {_amount(best[0], score)}, from {_names(best)}."
            if len(leaders) > 1
            else f"The {subject} of {_names(best)} was {_amount(best[0], score)}."
        )
    return points


def _best(results: Sequence[Result], score: Score) -> list[Result]:
    """Those whose score reads in the table as the best one does."""
    best = max(results, key=lambda result: score.sign * result[score.key])
    return [result for result in results if _amount(result, score) == _amount(best, score)]


def _amount(result: Result, score: Score) -> str:
    return f"{score.written(result[score.key])} {score.unit}".strip().replace(" %", "%")


def _names(results: Sequence[Result]) -> str:
    names = [result["agent"] for result in results]
    if len(names) > _MOST_NAMES:
        names[_MOST_NAMES - 1 :] = [f"{len(names) - _MOST_NAMES + 1} others"]
    return f"{', '.join(names[:-1])} and {names[-1]}" if names[1:] else names[0]


def _sweep_section(sweep: Sweep, swept: Sequence[Result], styles: Styles) -> Section:
    text = (
        f"The {sweep.disturbance} is the only disturbance here. Each point is "
        f"{swept[0]['episodes']} episodes, and is missing where an agent failed to run."
    )
    plots = []
    tables = []
    for own in grouped(swept, "title"):
        scoring = SCORINGS[own[0]["scoring"]]
        if not (scored := [result for result in own if not result["error"]]):
            continue
        plots += [_sweep_chart(sweep, score, scored, styles) for score in scoring.headlines]
        if sweep == LATENCY:
            margins = [[each["agent"], _margin(each["margin"])] for each in latency_margins(own)]
            note = f"The dashed line is {scoring.requirement.words}."
            tables.append(Table(own[0]["title"], ["agent", "margin\nms"], margins, [note]))
    if tables:
        text += _MARGIN
    return Section(f"Scores against {sweep.disturbance}", text, tables, plots)


def _margin(seconds: float | None) -> str:
    """In ms. A margin that held throughout the sweep may be even wider."""
    if seconds is None:
        return "none"
    return f"{'≥' if seconds == LATENCY.values[-1] else ''}{1000 * seconds:.0f}"


def _sweep_chart(sweep: Sweep, score: Score, results: Sequence[Result], styles: Styles) -> Chart:
    first = results[0]
    axis: dict[str, Any] = {"xlabel": f"{sweep.disturbance}, {sweep.unit}"}
    required = SCORINGS[first["scoring"]].requirement
    if sweep == LATENCY and score is required.score:
        axis["level"] = score.scale * required.limit
    series = {
        own[0]["agent"]: (
            [sweep.scale * result[sweep.disturbance] for result in own],
            [result[score.key] for result in own],
        )
        for own in grouped(results, "agent")
    }
    return _chart(f"{first['title']}: {score.name}", score, series, styles, first, **axis)


def _charts_section(title: str, rows: Sequence[Row], styles: Styles) -> Section:
    task = rows[0].task
    scoring = scoring_of(task)
    plots = [_distance_chart(rows, styles)] if task.has_target else []
    text = ""
    if contenders := _contenders(rows):
        for y, x in scoring.trade_offs:
            caption = f"{capital(y.name)} against {x.name}"
            level = {}
            if y is SETTLE and (bound := contenders[0].settle_bound):
                level["level"] = bound
                caption += ", with the speed limits' bound as a dashed line"
            plots.append(_scatter(caption, contenders, y, x, styles, **level))
        plots += [
            charts.hand_paths(row.agent.name, task, row.pictured[: scoring.pictured])
            for row in contenders
        ]
        text = f"The small pictures are the hand's paths in the first episodes, {scoring.pictures}."
        if task.arm.is_spatial:
            text += " The grey arm is in its home pose, and thin grey lines are the scene."
    return Section(f"{title}: more charts", text, charts=plots, folded=True)


def _episode_section(title: str, rows: Sequence[Row]) -> Section:
    task = rows[0].task
    episode = np.sum([row.scores["success"][0, :PATHS] for row in rows], axis=0).argmin()
    traces = {}
    for row in rows:
        caption = f"{row.agent.name}, {scoring_of(task).verdict(row.scores[0, episode])}"
        traces[caption] = row.pictured[episode][0]
    text = _EPISODE.format(rows[0].scores["seed"][0, episode])
    plots = charts.joint_traces(task, traces)
    return Section(f"{title}: angles and torques", text, charts=plots, folded=True)


def _scatter(
    caption: str, rows: Sequence[Row], y: Score, x: Score, styles: Styles, **axis: Any
) -> Chart:
    series = {row.agent.name: (x.scale * row.result[x.key], row.result[y.key]) for row in rows}
    across = [value for value, _ in series.values()]
    if x.unit != "%" and 0 < 4 * min(across) < max(across):
        axis["xscale"] = "log"
    caption += f". {'Up' if y.sign > 0 else 'Down'} and left is better."
    return _chart(caption, y, series, styles, rows[0].result, xlabel=x.label, **axis)


def _distance_chart(rows: Sequence[Row], styles: Styles) -> Chart:
    time = rows[0].task.dt * np.arange(1, rows[0].task.steps + 1)
    series = {row.agent.name: (time, np.median(np.hstack(row.distances), axis=1)) for row in rows}
    return _chart("Distance over time", _DISTANCE, series, styles, rows[0].result, xlabel="time, s")


def _learning_curves(rows: Sequence[Row], styles: Styles) -> list[Chart]:
    """Against steps, and against time."""
    by_steps = {}
    by_time = {}
    for row in rows:
        points: list[Sequence[float]] = []
        for entry in row.entries:
            if entry.training and entry.as_trained and (curve := entry.training["curve"]):
                points += map(itemgetter("steps", "seconds", "success_rate"), curve)
                points.append([np.nan] * 3)  # a gap before the next seed
        if points:
            steps, seconds, success = np.transpose(points)
            by_steps[row.agent.name] = steps / 1e6, success
            by_time[row.agent.name] = seconds / 60, success
    result = rows[0].result
    return [
        _chart(
            f"{result['title']}, by {x}", SUCCESS, series, styles, result, xlabel=x, xscale="log"
        )
        for x, series in {"millions of steps": by_steps, "CPU minutes": by_time}.items()
        if series
    ]


def _chart(
    caption: str, y: Score, series: charts.Series, styles: Styles, result: Result, **axis: Any
) -> Chart:
    """Of a score, whose values are in the units of `result`. Each unit has its kind of axis."""
    usual: dict[str, Any] = {"ylabel": y.label}
    floor = -np.inf
    if tolerance := {"mm": result["tolerance"], "mrad": ANGLE_TOLERANCE}.get(y.unit):
        floor = _NEGLIGIBLE * y.scale * tolerance
        label = f"{y.label} (at least {floor:g})"
        usual = {"ylabel": label, "yscale": "log", "level": y.scale * tolerance}
    elif y.unit == "%":
        usual |= {"ylim": (-8, 125), "yticks": range(0, 101, 20)}
    elif not y.unit:
        usual |= charts.signed_log_axis(np.hstack([values for _, values in series.values()]))
    scaled = {
        name: (x, np.maximum(np.multiply(y.scale, values), floor))
        for name, (x, values) in series.items()
    }
    return plot(caption, scaled, styles, **usual | axis)
