"""report.html of `arm-bench run`."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from arm_envs.registration import DT
from benchmarks.ground.pages.charts import Chart, Styles, hand_paths, plot, styles_for
from benchmarks.ground.pages.page import Section, render_page
from benchmarks.run.row import Row
from benchmarks.run.tables import Result, heat_map, score_table

_FLOOR_MM = 1e-4  # errors below this are the rounding of float32 observations
_TOLERANCE_MM = 10
_KEY = (
    "Every agent plays the same seeded episodes of 2 s. Success is ending within 10 mm of the "
    "target for the last 10 steps. Error is the median final distance. Settle is the mean time "
    "from which the hand stays within 10 mm, and 2 s for a failure. Effort is the mean squared "
    "action. Once an arm spins out of control, its episode scores the worst distance, effort and "
    "reward. The times are of one predict call on one observation; for a shipped policy, of its "
    "compiled forward pass."
)


def report_html(
    meta: dict[str, Any], rows: Sequence[Row], results: Sequence[Result], sweep: Sequence[Result]
) -> str:
    """`results` are the summaries of `rows`."""
    styles = styles_for(row.contender.name for row in rows)
    sections = [Section("How to read this", _KEY)]
    if len({row.task.scenario_name for row in rows}) > 1:
        sections.append(Section("Scenarios", tables=[heat_map(results)]))
    if sweep:
        sections.append(
            Section("Success against payload", charts=[*_payload_charts(sweep, styles)])
        )
    pairs = zip(rows, results, strict=True)
    for _, group in itertools.groupby(pairs, lambda pair: pair[0].task):
        own_rows, own_results = zip(*group, strict=True)
        sections += _task_sections(own_rows, own_results, styles)
    if curves := [*_learning_curves(rows)]:
        sections.append(
            Section("Learning curves", "Success on validation episodes.", charts=curves)
        )
    return render_page("arm-envs benchmark", meta, sections)


def _task_sections(
    rows: Sequence[Row], results: Sequence[Result], styles: Styles
) -> Iterator[Section]:
    task, scored = rows[0].task, [row for row in rows if not row.error]
    table = score_table(results)
    by_name = {result["agent"]: result for result in results if not result["error"]}
    charts = (
        [*_accuracy_charts(scored, by_name, styles), _distance_chart(scored, styles)]
        if scored
        else []
    )
    yield Section(
        f"{task.env}: {task.scenario_name}", f"{task.scenario.description}.", [table], charts
    )

    reach = None if task.scenario.starts else task.arm.reach
    paths = [
        hand_paths(row.contender.name, row.first_batch.paths, row.first_batch.targets, reach)
        for row in scored
        if row.first_batch and not row.contender.is_floor
    ]
    if paths:
        text = "The first episodes, from the dot to the cross."
        yield Section(f"{task.env}: {task.scenario_name}, hand paths", text, charts=paths)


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


def _payload_charts(sweep: Sequence[Result], styles: Styles) -> Iterator[Chart]:
    for env, results in itertools.groupby(sweep, lambda result: result["env"]):
        series: dict[str, tuple[list[float], list[float]]] = {}
        for result in results:
            if not result["error"]:
                masses, rates = series.setdefault(result["agent"], ([], []))
                masses.append(result["payload"])
                rates.append(100 * result["success_rate"])
        if series:
            yield plot(env, series, styles, xlabel="payload, kg", ylabel="success, %")


def _learning_curves(rows: Sequence[Row]) -> Iterator[Chart]:
    for env, group in itertools.groupby(rows, lambda row: row.task.env):
        series = {}
        for row in group:
            for training in (entry.training for entry in row.entries if entry.training):
                points = [(p["seconds"] / 60, 100 * p["success_rate"]) for p in training["curve"]]
                if points:
                    series[f"{row.contender.name}: seed {training['seed']}"] = tuple(
                        np.array(points).T
                    )
        if series:
            yield plot(env, series, xlabel="training, CPU minutes", ylabel="success, %")
