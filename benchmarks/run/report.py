"""report.html of `arm-bench run`."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from arm_envs.registration import DT
from benchmarks.ground.console.tables import Table
from benchmarks.ground.pages.charts import Chart, Styles, hand_paths, joint_traces, plot, styles_for
from benchmarks.ground.pages.page import Section, render_page
from benchmarks.ground.scoring.episodes import PATHS
from benchmarks.run.findings import findings, hardest_scenario
from benchmarks.run.row import Row
from benchmarks.run.sweeps import LATENCY, PAYLOAD, RELIABLE, Sweep, latency_margins, margin_text
from benchmarks.run.tables import Result, heat_map, score_table

_FLOOR_MM = 1e-4  # errors below this are the rounding of float32 observations
_TOLERANCE_MM = 10
_KEY = (
    "Every agent plays the same seeded episodes of 2 s. Success is ending within 10 mm of the "
    "target for the last 10 steps. Error is the median final distance. Settle is the mean time "
    "from which the hand stays within 10 mm, and 2 s for a failure. Effort is the mean squared "
    "action, and chatter the mean size of its change from one step to the next, where 2 is from "
    "limit to limit. Once an arm spins out of control, its episode scores the worst there is. The "
    "times are of one predict call on one observation; for a shipped policy, of its compiled "
    "forward pass. Two success rates are too close to tell apart if their 95% intervals overlap."
)
_UNITS = {PAYLOAD: ("kg", 1), LATENCY: ("ms", 1000)}
_MARGIN = (
    f" An agent's margin is the last point up to which it stays at {RELIABLE:.0%} or more, the "
    "dashed rule. Expect less on a robot, which has the other flaws of the scenario hardware too."
)
_EPISODE = (
    "Seed {seed} of this arm's hardest scenario: of the first few, the one that fewest agents "
    "reach. The torque is the one commanded, in % of each motor's limit. From the base on, the "
    "joints are blue, orange, green, red and so on."
)


def report_html(
    meta: dict[str, Any],
    rows: Sequence[Row],
    results: Sequence[Result],
    swept: Mapping[Sweep, Sequence[Result]],
) -> str:
    """`results` are the summaries of `rows`. The answer comes first, and details are folded."""
    styles, margins = (
        styles_for(row.contender.name for row in rows),
        latency_margins(swept[LATENCY]),
    )
    rivals = [r for row, r in zip(rows, results, strict=True) if not row.contender.is_floor]
    several = len({row.task for row in rows}) > 1
    board = [_scoreboard(results, margins)] if several or margins else []
    sections = [Section("Who won what", tables=board, points=findings(rivals or results, margins))]
    sections += [_sweep_section(sweep, own, styles) for sweep, own in swept.items() if own]
    pairs = zip(rows, results, strict=True)
    for _, group in itertools.groupby(pairs, lambda pair: pair[0].task):
        own_rows, own_results = zip(*group, strict=True)
        section = _task_section(own_rows, own_results, styles)
        sections.append(dataclasses.replace(section, folded=several))
    sections += _episode_sections(rows, rivals)
    if curves := [*_learning_curves(rows, styles)]:
        text = "Success on validation episodes, with a line for each training seed."
        sections.append(Section("Learning curves", text, charts=curves, folded=True))
    sections.append(Section("How to read this", _KEY, folded=True))
    sections.sort(key=lambda section: section.folded)
    return render_page("arm-envs benchmark", meta, sections)


def _scoreboard(results: Sequence[Result], margins: Sequence[Result]) -> Table:
    """The heat map, with a column of latency margins for each arm."""
    table = heat_map(results)
    if not margins:
        return table
    envs = list(dict.fromkeys(each["env"] for each in margins))
    texts = {(each["agent"], each["env"]): margin_text(each["margin"]) for each in margins}
    names = [f"{env.removesuffix('-v0')}\n" * (len(envs) > 1) + "margin" for env in envs]
    return Table(
        "Success in %, and latency margin in ms",
        [*table.header, *names],
        [[*row, *(texts.get((row[0], env), "") for env in envs)] for row in table.rows],
        shades=[[*row, *[None] * len(envs)] for row in table.shades or ()],
    )


def _sweep_section(sweep: Sweep, swept: Sequence[Result], styles: Styles) -> Section:
    unit, scale = _UNITS[sweep]
    text = f"The {sweep.flaw} is the only flaw here, with {swept[0]['episodes']} episodes a point."
    axis: dict[str, Any] = {"xlabel": f"{sweep.flaw}, {unit}", "ylabel": "success, %"}
    axis |= {"ylim": (-8, 125), "yticks": range(0, 101, 20)}
    if sweep == LATENCY:
        text += _MARGIN
        axis |= {"level": 100 * RELIABLE, "xticks": [scale * value for value in sweep.values]}
    if failed := dict.fromkeys(result["agent"] for result in swept if result["error"]):
        text += f" Points are missing where these failed to run: {', '.join(failed)}."
    charts = []
    for env, results in itertools.groupby(swept, lambda result: result["env"]):
        series: dict[str, tuple[list[float], list[float]]] = {}
        for result in results:
            if not result["error"]:
                sizes, rates = series.setdefault(result["agent"], ([], []))
                sizes.append(scale * result[sweep.flaw])
                rates.append(100 * result["success_rate"])
        if series:
            charts.append(plot(env, series, styles, **axis))
    return Section(f"Success against {sweep.flaw}", text, charts=charts)


def _task_section(rows: Sequence[Row], results: Sequence[Result], styles: Styles) -> Section:
    task, scored = rows[0].task, [row for row in rows if not row.error]
    by_name = {result["agent"]: result for result in results if not result["error"]}
    charts = (
        [*_accuracy_charts(scored, by_name, styles), _distance_chart(scored, styles)]
        if scored
        else []
    )
    reach = None if task.scenario.starts else task.arm.reach
    paths = [
        hand_paths(row.contender.name, row.first_batch.paths, row.first_batch.targets, reach)
        for row in scored
        if row.first_batch and not row.contender.is_floor
    ]
    text = f"{task.scenario.description}."
    if paths:
        text += " The small pictures are the hand's paths in the first episodes, from dot to cross."
    title = f"{task.env}: {task.scenario_name}"
    return Section(title, text, [score_table(results)], [*charts, *paths])


def _episode_sections(rows: Sequence[Row], rivals: Sequence[Result]) -> Iterator[Section]:
    """For each arm, one episode of its hardest scenario."""
    scored = [result for result in rivals if not result["error"]]
    for env, results in itertools.groupby(scored, lambda result: result["env"]):
        scenario = hardest_scenario(list(results))
        batches = {
            row.contender.name: row.first_batch
            for row in rows
            if (row.task.env, row.task.scenario_name) == (env, scenario)
            if row.first_batch and not (row.error or row.contender.is_floor)
        }
        episode = np.sum([each.scores["success"][:PATHS] for each in batches.values()], 0).argmin()
        charts = []
        for name, played in batches.items():
            seed, success = played.scores[["seed", "success"]][episode]
            caption = f"{name}, {'reached' if success else 'missed'}"
            charts.append(
                joint_traces(caption, DT, played.angles[episode], played.actions[episode])
            )
        title = f"{env}: angles and torques under {scenario}"
        yield Section(title, _EPISODE.format(seed=seed), charts=charts, folded=True)


def _accuracy_charts(
    rows: list[Row], results: dict[str, Result], styles: Styles
) -> Iterator[Chart]:
    times = {name: 1e6 * result["predict_time_median"] for name, result in results.items()}
    errors = {name: max(1e3 * r["final_error_median"], _FLOOR_MM) for name, r in results.items()}
    time_axis: dict[str, Any] = {"xlabel": "median compute time, µs", "xscale": "log"}
    yield plot(
        "Accuracy against compute time. The dashed rule is the tolerance; errors below "
        f"{_FLOOR_MM:g} mm are drawn there.",
        {name: (times[name], errors[name]) for name in results},
        styles,
        level=_TOLERANCE_MM,
        ylabel="median final error, mm",
        yscale="log",
        **time_axis,
    )
    working = [row.contender.name for row in rows if not row.contender.is_floor]
    if series := {name: (times[name], results[name]["settle_time_mean"]) for name in working}:
        caption = "Settle time against compute time. Down and left is better."
        yield plot(caption, series, styles, ylabel="mean settle time, s", **time_axis)
        rough = {n: (results[n]["chatter_mean"], results[n]["settle_time_mean"]) for n in working}
        caption = "Settle time against chatter. Down and left is better."
        scale = "log" if all(chatter > 0 for chatter, _ in rough.values()) else "linear"
        yield plot(
            caption, rough, styles, xlabel="chatter", xscale=scale, ylabel="mean settle time, s"
        )


def _distance_chart(rows: list[Row], styles: Styles) -> Chart:
    series = {}
    for row in rows:
        median = 1e3 * np.median(np.hstack(list(row.distances.values())), axis=1)
        series[row.contender.name] = (
            DT * np.arange(1, len(median) + 1),
            np.maximum(median, _FLOOR_MM),
        )
    axis = {"xlabel": "time, s", "ylabel": "median distance, mm", "yscale": "log"}
    return plot("Distance over time.", series, styles, level=_TOLERANCE_MM, **axis)


def _learning_curves(rows: Sequence[Row], styles: Styles) -> Iterator[Chart]:
    for env, group in itertools.groupby(rows, lambda row: row.task.env):
        series = {}
        for row in group:
            points = []
            for training in (entry.training for entry in row.entries if entry.training):
                points += [(p["seconds"] / 60, 100 * p["success_rate"]) for p in training["curve"]]
                points += [(np.nan, np.nan)] if points else []  # a gap before the next seed
            if points:
                series[row.contender.name] = tuple(np.array(points).T)
        if series:
            yield plot(env, series, styles, xlabel="training, CPU minutes", ylabel="success, %")
