"""report.html of `arm-bench run`."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from arm_envs.task.definition import SPEED_TOLERANCE
from benchmarks.common.pages.charts import (
    Chart,
    Styles,
    hand_paths,
    joint_traces,
    plot,
    signed_log_axis,
    spatial_hand_paths,
    styles_for,
)
from benchmarks.common.pages.page import Section, render_page
from benchmarks.common.scenarios import SCENARIOS
from benchmarks.common.scoring.episodes import PATHS, Played
from benchmarks.common.scoring.methods import (
    BOUND,
    RELIABLE,
    SCORINGS,
    SETTLE,
    SUCCESS,
    TIME,
    Score,
    Scoring,
    scoring_of,
)
from benchmarks.common.terminal import Table
from benchmarks.run.findings import findings, hardest_scenario, main_scenarios
from benchmarks.run.results import (
    LATENCY,
    PAYLOAD,
    Result,
    Row,
    Sweep,
    latency_margins,
    margin_text,
)
from benchmarks.run.tables import capital, heat_map, score_tables, task_in_words, titled

_FLOOR_MM = 1e-4  # errors below this are the rounding of float32 observations
_TOLERANCES = {"mm": 10, "mrad": 50}  # scores in these units get a logarithmic axis
_KEY = (
    "Effort is the mean squared torque as a share of its limit, and chatter the mean size of its "
    "change from one step to the next, where 2 is from limit to limit. Once an arm spins out of "
    "control, its episode "
    "scores the worst there is. The times are of one predict call on one observation; for a "
    "shipped policy, of its compiled forward pass. The gap between two success rates counts as "
    "chance if their 95% intervals overlap. A finding on several arms is the mean over them."
)
_SPEED_KEY = (
    f"Overspeed is the share of episodes in which a joint passed {SPEED_TOLERANCE:g} times its "
    "speed limit, and those are no success. Peak speed is the fastest that any joint went, in % of "
    "its limit."
)
_BOUND_KEY = (
    "The bound is the mean time that the joints would need at their speed limits, with no time to "
    "speed up or brake, to the quickest pose that has the hand within tolerance. A local optimiser "
    "finds that pose from three guesses, for up to the first 1,000 episodes."
)
_UNITS = {PAYLOAD: ("kg", 1), LATENCY: ("ms", 1000)}
_MARGIN = (
    " An agent's margin is the last point up to which {}, the "
    "dashed line. Expect less on a real robot, which has the other disturbances of the "
    "hardware scenario too."
)
_EPISODE = (
    "Seed {seed} of this arm's hardest scenario: of the first few, the one that fewest agents "
    "{verb}. The torque is the one commanded, or a servo's mean in each step, in % of each "
    "motor's limit. From the base on, the joints are blue, orange, green, red and so on."
)


def report_html(
    meta: dict[str, Any],
    rows: Sequence[Row],
    results: Sequence[Result],
    swept: Mapping[Sweep, Sequence[Result]],
) -> str:
    """`results` are the summaries of `rows`. The findings come first, and details are folded."""
    results, swept = titled(results), {sweep: titled(own) for sweep, own in swept.items()}
    styles = styles_for(row.agent.name for row in rows)
    ranked = [r for row, r in zip(rows, results, strict=True) if not row.agent.is_baseline]
    several = len({row.task for row in rows}) > 1
    tasks, sections = list(dict.fromkeys(row.task.name for row in rows)), []
    on_top: set[tuple[str, str]] = set()  # tasks and scenarios whose accuracy is charted on top
    for task in tasks:  # their scores are unlike, so they never share a sentence or a table
        own = _of(task, results)
        scoring = SCORINGS[own[0]["scoring"]]
        margins = latency_margins(_of(task, swept[LATENCY]))
        summaries = [
            _summary_table(own, margins * (score is scoring.requirement.score), score)
            for score in scoring.headlines
        ]
        suffix = f": {task_in_words(own[0])}" * (len(tasks) > 1)
        compared = _of(task, ranked) or own
        main = main_scenarios([result for result in compared if not result["error"]], scoring)
        on_top |= {(task, scenario) for scenario in main}
        if main:
            sections.append(_accuracy_section(suffix, own, main, scoring, styles))
        summaries, points = (
            summaries if several or margins else [],
            findings(compared, margins, scoring),
        )
        sections.append(Section("Findings" + suffix, tables=summaries, points=points))
    sections += [_sweep_section(sweep, own, styles) for sweep, own in swept.items() if own]
    pairs = zip(rows, results, strict=True)
    for each, group in itertools.groupby(pairs, lambda pair: pair[0].task):
        own_rows, own_results = zip(*group, strict=True)
        charted = (each.name, each.scenario_name) in on_top
        section = _task_section(own_rows, own_results, styles, charted)
        sections.append(dataclasses.replace(section, folded=several))
    sections += _episode_sections(rows, ranked)
    if curves := [*_learning_curves(rows, styles)]:
        text = (
            "Each line is one training seed, scored on validation episodes in the conditions that "
            "it trained in. Its time is that of the machine that trained it, and machines differ."
        )
        if any((row.entries[0].training or {}).get("model_based") for row in rows):
            text += " Only apg has the arm's equations to learn from; the others learn by trial."
        sections.append(Section("Success against training time", text, charts=curves))
    sections.append(Section("How to read this", _key(rows, results), folded=True))
    sections.sort(key=lambda section: section.folded)
    return render_page("arm-envs benchmark", meta, sections)


def _of(task: str, results: Sequence[Result]) -> list[Result]:
    return [result for result in results if result["task"] == task]


def _key(rows: Sequence[Row], results: Sequence[Result]) -> str:
    tasks = {task_in_words(result): row.task for row, result in zip(rows, results, strict=True)}
    parts = []
    for words, task in tasks.items():
        who = f"For {words}, every agent" if len(tasks) > 1 else "Every agent"
        parts.append(f"{who} plays the same seeded episodes of {task.dt * task.steps:g} s.")
        parts.append(scoring_of(task).explanation)
    parts += [_SPEED_KEY] * any(row.task.arm.has_speed_limit for row in rows)
    parts += [_BOUND_KEY] * any(row.settle_bound is not None for row in rows)
    return " ".join([*parts, _KEY])


def _summary_table(results: Sequence[Result], margins: Sequence[Result], score: Score) -> Table:
    """The heat map, with a column of latency margins for each arm."""
    table = heat_map(results, score)
    if not margins:
        return table
    envs = list(dict.fromkeys(each["env"] for each in margins))
    texts = {(each["agent"], each["env"]): margin_text(each["margin"]) for each in margins}
    names = [f"{env.removesuffix('-v0')}\n" * (len(envs) > 1) + "margin" for env in envs]
    return Table(
        f"{capital(score.with_unit)}, and latency margin in ms",
        [*table.header, *names],
        [[*row, *(texts.get((row[0], env), "") for env in envs)] for row in table.rows],
        shades=[[*row, *[None] * len(envs)] for row in table.shades or ()],
    )


def _sweep_section(sweep: Sweep, swept: Sequence[Result], styles: Styles) -> Section:
    text = f"The {sweep.disturbance} is the only disturbance here."
    text += f" Each point is {swept[0]['episodes']} episodes."
    scorings = {task_in_words(result): SCORINGS[result["scoring"]] for result in swept}
    only_success = all(scoring.headlines == (SUCCESS,) for scoring in scorings.values())
    if sweep == LATENCY:
        required = " or ".join(
            scoring.requirement.words + f" (for {name})" * (len(scorings) > 1)
            for name, scoring in scorings.items()
        )
        text += _MARGIN.format(
            f"it stays at {RELIABLE:.0%} or more" if only_success else f"{required} holds"
        )
    if failed := dict.fromkeys(result["agent"] for result in swept if result["error"]):
        text += f" Points are missing where these failed to run: {', '.join(failed)}."
    scored, charts = [result for result in swept if not result["error"]], []
    for env, group in itertools.groupby(scored, lambda result: result["env"]):
        results = list(group)
        for score in SCORINGS[results[0]["scoring"]].headlines:
            caption = env if only_success else f"{env}: {score.name}"
            charts.append(_sweep_chart(caption, sweep, score, results, styles))
    return Section(
        f"{'Success' if only_success else 'Scores'} against {sweep.disturbance}",
        text,
        charts=charts,
    )


def _sweep_chart(
    caption: str, sweep: Sweep, score: Score, results: Sequence[Result], styles: Styles
) -> Chart:
    unit, scale = _UNITS[sweep]
    axis: dict[str, Any] = {"xlabel": f"{sweep.disturbance}, {unit}", "ylabel": score.label}
    if score.unit == "%":
        axis |= {"ylim": (-8, 125), "yticks": range(0, 101, 20)}
    axis |= _y_scale(score, results)
    if sweep == LATENCY:
        required = SCORINGS[results[0]["scoring"]].requirement
        axis["level"] = score.scale * required.limit if score is required.score else None
        axis["xticks"] = [scale * value for value in sweep.values]
    series: dict[str, tuple[list[float], list[float]]] = {}
    for result in results:
        sizes, values = series.setdefault(result["agent"], ([], []))
        sizes.append(scale * result[sweep.disturbance])
        values.append(_plotted(score, result))
    return plot(caption, series, styles, **axis)


def _task_section(
    rows: Sequence[Row], results: Sequence[Result], styles: Styles, accuracy_charted: bool
) -> Section:
    task, scored = rows[0].task, [row for row in rows if not row.error]
    scoring, by_name = scoring_of(task), {r["agent"]: r for r in results if not r["error"]}
    charts: list[Chart] = []
    if scored and not accuracy_charted:
        caption = f"Accuracy against compute time. {_accuracy_text(scoring)}"
        charts += _accuracy_charts(caption, list(by_name.values()), scoring, styles)
    charts += _trade_offs(scored, by_name, scoring, styles)
    if scored and task.has_target:
        charts.append(_distance_chart(scored, styles))
    paths = [
        _picture(row, row.first_batch, scoring.pictured)
        for row in scored
        if row.first_batch and not row.agent.is_baseline
    ]
    text = f"{task.scenario.description}."
    if paths:
        text += (
            f" The small pictures are the hand's paths in the first episodes, {scoring.pictures}."
        )
        text += " The grey arm is in its home pose." * (task.arm.is_spatial)
    title = f"{task.title}: {task.scenario_name}"
    return Section(title, text, score_tables(results), [*charts, *paths])


def _picture(row: Row, played: Played, count: int) -> Chart:
    arm, shown = row.task.arm, (row.agent.name, played.paths[:count], played.targets[:count])
    marks = played.scenery[:count], played.scores["touched"]
    if arm.is_spatial:
        return spatial_hand_paths(*shown, arm.joints(arm.home), *marks)
    return hand_paths(*shown, None if row.task.scenario.starts else arm.reach, *marks)


def _episode_sections(rows: Sequence[Row], ranked: Sequence[Result]) -> Iterator[Section]:
    """For each arm, one episode of its hardest scenario."""
    scored = [result for result in ranked if not result["error"]]
    for (env, name), results in itertools.groupby(scored, lambda r: (r["env"], r["scoring"])):
        scoring = SCORINGS[name]
        scenario = hardest_scenario(list(results), scoring)
        batches = {
            row.agent.name: row.first_batch
            for row in rows
            if (row.task.title, row.task.scenario_name) == (env, scenario)
            if row.first_batch and not (row.error or row.agent.is_baseline)
        }
        episode = np.sum([each.scores["success"][:PATHS] for each in batches.values()], 0).argmin()
        traces = {}
        for name, played in batches.items():
            seed = played.scores["seed"][episode]
            caption = f"{name}, {scoring.verdict(played.scores[episode])}"
            traces[caption] = played.angles[episode], played.actions[episode]
        charts = joint_traces(rows[0].task.dt, traces)
        title = f"{env}: angles and torques under {scenario}"
        yield Section(
            title, _EPISODE.format(seed=seed, verb=scoring.verb), charts=charts, folded=True
        )


def _accuracy_section(
    suffix: str,
    results: Sequence[Result],
    scenarios: Sequence[str],
    scoring: Scoring,
    styles: Styles,
) -> Section:
    charts: list[Chart] = []
    for scenario in scenarios:
        scored = [r for r in results if r["scenario"] == scenario and not r["error"]]
        for env, own in itertools.groupby(scored, lambda result: result["env"]):
            caption = f"{env}, {scenario}. {SCENARIOS[scenario].description}."
            charts += _accuracy_charts(caption, list(own), scoring, styles)
    return Section(f"Accuracy against compute time{suffix}", _accuracy_text(scoring), charts=charts)


def _accuracy_text(scoring: Scoring) -> str:
    corner = "upper" if scoring.accuracy[0].sign > 0 else "lower"
    text = f"Each point is an agent, and the best are at the {corner} left."
    text += " Compute time is for one control step."
    if scoring.accuracy[0].unit == "mm":
        limits = " or ".join(f"{_TOLERANCES[each.unit]} {each.unit}" for each in scoring.accuracy)
        text += f" The dashed line is the tolerance of {limits}."
        text += f" Errors below {_FLOOR_MM:g} mm are drawn at that value."
    return text


def _accuracy_charts(
    caption: str, results: Sequence[Result], scoring: Scoring, styles: Styles
) -> Iterator[Chart]:
    for score in scoring.accuracy:
        yield _scatter(caption, results, score, TIME, styles, _TOLERANCES.get(score.unit))


def _trade_offs(
    rows: list[Row], results: dict[str, Result], scoring: Scoring, styles: Styles
) -> Iterator[Chart]:
    working = [results[row.agent.name] for row in rows if not row.agent.is_baseline]
    for y, x in scoring.trade_offs if working else ():
        better = f"{'Up' if y.sign > 0 else 'Down'} and left is better."
        bound = working[0][BOUND.key] if y is SETTLE else None
        better += " The dashed line is the speed limits' bound." * (bound is not None)
        yield _scatter(
            f"{capital(y.name)} against {x.name}. {better}", working, y, x, styles, bound
        )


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
    across = [value for value, _ in series.values()]
    if x.unit != "%" and 0 < 4 * min(across) < max(across):
        axis["xscale"] = "log"
    if y.unit == "%" and len({up for _, up in series.values()}) == 1:
        axis["ylim"] = (-10, 110)  # or the axis would zoom in on that one value
    return plot(caption, series, styles, level=level, **axis | _y_scale(y, results))


def _y_scale(score: Score, results: Sequence[Result]) -> dict[str, Any]:
    if score.unit in _TOLERANCES:
        return {"yscale": "log"}
    return {} if score.unit else signed_log_axis([result[score.key] for result in results])


def _plotted(score: Score, result: Result) -> float:
    value = float(score.scale * result[score.key])
    return max(value, _FLOOR_MM) if score.unit in _TOLERANCES else value


def _distance_chart(rows: list[Row], styles: Styles) -> Chart:
    series = {}
    for row in rows:
        median = 1e3 * np.median(np.hstack(list(row.distances.values())), axis=1)
        series[row.agent.name] = (
            row.task.dt * np.arange(1, len(median) + 1),
            np.maximum(median, _FLOOR_MM),
        )
    axis = {"xlabel": "time, s", "ylabel": "median distance, mm", "yscale": "log"}
    return plot("Distance over time.", series, styles, level=_TOLERANCES["mm"], **axis)


def _learning_curves(rows: Sequence[Row], styles: Styles) -> Iterator[Chart]:
    for env, group in itertools.groupby(rows, lambda row: row.task.title):
        series = {}
        for row in group:
            if not row.entries[0].as_trained:
                continue
            points = []
            for training in (entry.training for entry in row.entries if entry.training):
                points += [(p["seconds"] / 60, 100 * p["success_rate"]) for p in training["curve"]]
                points += [(np.nan, np.nan)] if points else []  # a gap before the next seed
            if points:
                series[row.agent.name] = tuple(np.array(points).T)
        if series:
            yield plot(
                env,
                series,
                styles,
                xlabel="training, CPU minutes",
                xscale="log",
                ylabel="success, %",
            )
