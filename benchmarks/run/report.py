"""report.html of `arm-bench run`."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from arm_envs.registration import DT, ENVIRONMENTS, TASKS
from benchmarks.common.console.tables import Table
from benchmarks.common.pages.charts import Chart, Styles, hand_paths, joint_traces, plot, styles_for
from benchmarks.common.pages.page import Section, render_page
from benchmarks.common.scoring.episodes import PATHS
from benchmarks.common.scoring.kinds import KINDS, RELIABLE, SUCCESS, TIME, Kind, Score
from benchmarks.common.tasks.scenarios import SCENARIOS
from benchmarks.run.findings import findings, hardest_scenario, main_scenarios
from benchmarks.run.row import Row
from benchmarks.run.sweeps import LATENCY, PAYLOAD, Sweep, latency_margins, margin_text
from benchmarks.run.tables import Result, capital, heat_map, score_table

_FLOOR_MM = 1e-4  # errors below this are the rounding of float32 observations
_TOLERANCE_MM = 10
_KEY = (
    "Effort is the mean squared action, and chatter the mean size of its change from one step to "
    "the next, where 2 is from limit to limit. Once an arm spins out of control, its episode "
    "scores the worst there is. The times are of one predict call on one observation; for a "
    "shipped policy, of its compiled forward pass. The gap between two success rates counts as "
    "chance if their 95% intervals overlap. A finding on several arms is the mean over them."
)
_UNITS = {PAYLOAD: ("kg", 1), LATENCY: ("ms", 1000)}
_MARGIN = (
    " An agent's margin is the last point up to which {}, the "
    "dashed rule. Expect less on a robot, which has the other flaws of the scenario hardware too."
)
_EPISODE = (
    "Seed {seed} of this arm's hardest scenario: of the first few, the one that fewest agents "
    "{verb}. The torque is the one commanded, in % of each motor's limit. From the base on, the "
    "joints are blue, orange, green, red and so on."
)


def report_html(
    meta: dict[str, Any],
    rows: Sequence[Row],
    results: Sequence[Result],
    swept: Mapping[Sweep, Sequence[Result]],
) -> str:
    """`results` are the summaries of `rows`. The answer comes first, and details are folded."""
    styles = styles_for(row.contender.name for row in rows)
    rivals = [r for row, r in zip(rows, results, strict=True) if not row.contender.is_baseline]
    several = len({row.task for row in rows}) > 1
    tasks, sections = list(dict.fromkeys(row.task.kind for row in rows)), []
    opened: set[tuple[str, str]] = set()  # tasks and scenarios whose accuracy is charted on top
    for task in tasks:  # their scores are unlike, so they never share a sentence or a table
        kind, own = KINDS[task], _of(task, results)
        margins = latency_margins(_of(task, swept[LATENCY]))
        boards = [
            _scoreboard(own, margins * (score is kind.bar.score), score) for score in kind.headlines
        ]
        suffix = f": {kind.name}" * (len(tasks) > 1)
        told = _of(task, rivals) or own
        main = main_scenarios([result for result in told if not result["error"]], kind)
        opened |= {(task, scenario) for scenario in main}
        if main:
            sections.append(_accuracy_section(suffix, own, main, kind, styles))
        boards, points = boards if several or margins else [], findings(told, margins, kind)
        sections.append(Section("Findings" + suffix, tables=boards, points=points))
    sections += [_sweep_section(sweep, own, styles) for sweep, own in swept.items() if own]
    pairs = zip(rows, results, strict=True)
    for each, group in itertools.groupby(pairs, lambda pair: pair[0].task):
        own_rows, own_results = zip(*group, strict=True)
        charted = (each.kind, each.scenario_name) in opened
        section = _task_section(own_rows, own_results, styles, charted)
        sections.append(dataclasses.replace(section, folded=several))
    sections += _episode_sections(rows, rivals)
    if curves := [*_learning_curves(rows, styles)]:
        text = (
            "Each line is one training seed, scored on validation episodes in the conditions that "
            "it trained in."
        )
        if any((row.entries[0].training or {}).get("model_based") for row in rows):
            text += " Only apg has the arm's equations to learn from; the others learn by trial."
        sections.append(Section("Success against training time", text, charts=curves))
    sections.append(Section("How to read this", _key(tasks), folded=True))
    sections.sort(key=lambda section: section.folded)
    return render_page("arm-envs benchmark", meta, sections)


def _of(task: str, results: Sequence[Result]) -> list[Result]:
    return [result for result in results if result["task"] == task]


def _key(tasks: Sequence[str]) -> str:
    parts = []
    for task in tasks:
        who = f"For {KINDS[task].name}, every agent" if len(tasks) > 1 else "Every agent"
        seconds = DT * TASKS[task].steps
        parts += [f"{who} plays the same seeded episodes of {seconds:g} s.", KINDS[task].rules]
    return " ".join([*parts, _KEY])


def _scoreboard(results: Sequence[Result], margins: Sequence[Result], score: Score) -> Table:
    """The heat map, with a column of latency margins for each arm."""
    table = heat_map(results, score)
    if not margins:
        return table
    envs = list(dict.fromkeys(each["env"] for each in margins))
    texts = {(each["agent"], each["env"]): margin_text(each["margin"]) for each in margins}
    names = [f"{env.removesuffix('-v0')}\n" * (len(envs) > 1) + "margin" for env in envs]
    return Table(
        f"{capital(score.name)} in {score.unit}, and latency margin in ms",
        [*table.header, *names],
        [[*row, *(texts.get((row[0], env), "") for env in envs)] for row in table.rows],
        shades=[[*row, *[None] * len(envs)] for row in table.shades or ()],
    )


def _sweep_section(sweep: Sweep, swept: Sequence[Result], styles: Styles) -> Section:
    text = f"The {sweep.flaw} is the only flaw here, with {swept[0]['episodes']} episodes a point."
    kinds = [KINDS[task] for task in dict.fromkeys(result["task"] for result in swept)]
    alone = all(kind.headlines == (SUCCESS,) for kind in kinds)
    if sweep == LATENCY:
        bars = " or ".join(
            kind.bar.words + f" (for {kind.name})" * (len(kinds) > 1) for kind in kinds
        )
        text += _MARGIN.format(f"it stays at {RELIABLE:.0%} or more" if alone else f"{bars} holds")
    if failed := dict.fromkeys(result["agent"] for result in swept if result["error"]):
        text += f" Points are missing where these failed to run: {', '.join(failed)}."
    scored, charts = [result for result in swept if not result["error"]], []
    for env, group in itertools.groupby(scored, lambda result: result["env"]):
        results = list(group)
        for score in KINDS[results[0]["task"]].headlines:
            caption = env if alone else f"{env}: {score.name}"
            charts.append(_sweep_chart(caption, sweep, score, results, styles))
    return Section(f"{'Success' if alone else 'Scores'} against {sweep.flaw}", text, charts=charts)


def _sweep_chart(
    caption: str, sweep: Sweep, score: Score, results: Sequence[Result], styles: Styles
) -> Chart:
    unit, scale = _UNITS[sweep]
    axis: dict[str, Any] = {"xlabel": f"{sweep.flaw}, {unit}", "ylabel": score.label}
    axis |= (
        {"ylim": (-8, 125), "yticks": range(0, 101, 20)} if score.unit == "%" else {"yscale": "log"}
    )
    if sweep == LATENCY:
        bar = KINDS[results[0]["task"]].bar
        axis["level"] = score.scale * bar.limit if score is bar.score else None
        axis["xticks"] = [scale * value for value in sweep.values]
    series: dict[str, tuple[list[float], list[float]]] = {}
    for result in results:
        sizes, values = series.setdefault(result["agent"], ([], []))
        sizes.append(scale * result[sweep.flaw])
        values.append(_plotted(score, result))
    return plot(caption, series, styles, **axis)


def _task_section(
    rows: Sequence[Row], results: Sequence[Result], styles: Styles, accuracy_charted: bool
) -> Section:
    task, scored = rows[0].task, [row for row in rows if not row.error]
    kind, by_name = KINDS[task.kind], {r["agent"]: r for r in results if not r["error"]}
    charts = []
    if scored and not accuracy_charted:
        caption = f"Accuracy against compute time. {_accuracy_text(kind)}"
        charts.append(_accuracy_chart(caption, list(by_name.values()), kind, styles))
    if scored:
        charts += [*_trade_offs(scored, by_name, kind, styles), _distance_chart(scored, styles)]
    reach = None if task.scenario.starts else task.arm.reach
    paths = [
        hand_paths(
            row.contender.name,
            played.paths[: kind.pictured],
            played.targets[: kind.pictured],
            reach,
            played.scenery,
            played.scores["touched"],
        )
        for row in scored
        if (played := row.first_batch) and not row.contender.is_baseline
    ]
    text = f"{task.scenario.description}."
    if paths:
        text += f" The small pictures are the hand's paths in the first episodes, {kind.pictures}."
    title = f"{task.env}: {task.scenario_name}"
    return Section(title, text, [score_table(results)], [*charts, *paths])


def _episode_sections(rows: Sequence[Row], rivals: Sequence[Result]) -> Iterator[Section]:
    """For each arm, one episode of its hardest scenario."""
    scored = [result for result in rivals if not result["error"]]
    for (env, task), results in itertools.groupby(scored, lambda r: (r["env"], r["task"])):
        kind = KINDS[task]
        scenario = hardest_scenario(list(results), kind)
        batches = {
            row.contender.name: row.first_batch
            for row in rows
            if (row.task.env, row.task.scenario_name) == (env, scenario)
            if row.first_batch and not (row.error or row.contender.is_baseline)
        }
        episode = np.sum([each.scores["success"][:PATHS] for each in batches.values()], 0).argmin()
        traces = {}
        for name, played in batches.items():
            seed = played.scores["seed"][episode]
            caption = f"{name}, {kind.verdict(played.scores[episode])}"
            traces[caption] = played.angles[episode], played.actions[episode]
        charts = joint_traces(DT, traces)
        title = f"{env}: angles and torques under {scenario}"
        yield Section(title, _EPISODE.format(seed=seed, verb=kind.verb), charts=charts, folded=True)


def _accuracy_section(
    suffix: str, results: Sequence[Result], scenarios: Sequence[str], kind: Kind, styles: Styles
) -> Section:
    charts = []
    for scenario in scenarios:
        scored = [r for r in results if r["scenario"] == scenario and not r["error"]]
        for env, own in itertools.groupby(scored, lambda result: result["env"]):
            caption = f"{env}, {scenario}. {SCENARIOS[scenario].description}."
            charts.append(_accuracy_chart(caption, list(own), kind, styles))
    return Section(f"Accuracy against compute time{suffix}", _accuracy_text(kind), charts=charts)


def _accuracy_text(kind: Kind) -> str:
    corner = "upper" if kind.accuracy.sign > 0 else "lower"
    text = f"Each point is an agent, and the best are at the {corner} left."
    text += " Compute time is for one control step."
    if kind.accuracy.unit == "mm":
        text += f" The dashed line is the tolerance of {_TOLERANCE_MM} mm."
        text += f" Errors below {_FLOOR_MM:g} mm are drawn at that value."
    return text


def _accuracy_chart(caption: str, results: Sequence[Result], kind: Kind, styles: Styles) -> Chart:
    level = _TOLERANCE_MM if kind.accuracy.unit == "mm" else None
    return _scatter(caption, results, kind.accuracy, TIME, styles, level)


def _trade_offs(
    rows: list[Row], results: dict[str, Result], kind: Kind, styles: Styles
) -> Iterator[Chart]:
    working = [results[row.contender.name] for row in rows if not row.contender.is_baseline]
    for y, x in kind.trade_offs if working else ():
        better = f"{'Up' if y.sign > 0 else 'Down'} and left is better."
        yield _scatter(f"{capital(y.name)} against {x.name}. {better}", working, y, x, styles)


def _scatter(
    caption: str,
    results: Sequence[Result],
    y: Score,
    x: Score,
    styles: Styles,
    level: float | None = None,
) -> Chart:
    series = {result["agent"]: (_plotted(x, result), _plotted(y, result)) for result in results}
    axis: dict[str, Any] = {"xlabel": x.label, "ylabel": y.label}
    if x.unit != "%" and all(across > 0 for across, _ in series.values()):
        axis["xscale"] = "log"
    if y.unit == "mm":
        axis["yscale"] = "log"
    return plot(caption, series, styles, level=level, **axis)


def _plotted(score: Score, result: Result) -> float:
    return float(max(score.scale * result[score.key], _FLOOR_MM * (score.unit == "mm")))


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
            name, first = row.contender.name, row.entries[0].training or {}
            own = (
                first.get("env") in ENVIRONMENTS
                and ENVIRONMENTS[first["env"]].task == row.task.kind
            )
            if not own or name.endswith(":shield"):
                continue  # its curve is of another task, or was measured without the shield
            points = []
            for training in (entry.training for entry in row.entries if entry.training):
                points += [(p["seconds"] / 60, 100 * p["success_rate"]) for p in training["curve"]]
                points += [(np.nan, np.nan)] if points else []  # a gap before the next seed
            if points:
                series[name] = tuple(np.array(points).T)
        if series:
            yield plot(
                env,
                series,
                styles,
                xlabel="training, CPU minutes",
                xscale="log",
                ylabel="success, %",
            )
