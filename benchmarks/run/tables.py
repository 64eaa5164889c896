"""Results as tables."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TypeVar

import numpy as np

from arm_envs.task.definition import SPEED_TOLERANCE
from benchmarks.common.scoring import methods
from benchmarks.common.scoring.methods import SCORINGS, Score
from benchmarks.common.terminal import Table, digits
from benchmarks.run.results import Result

_Item = TypeVar("_Item")

_COSTS = (
    methods.EFFORT,
    methods.CHATTER,
    methods.RETURN,
    methods.TIME,
    methods.P99_TIME,
    methods.WORST_TIME,
)
_SIDE_BY_SIDE = 2  # arms. A terminal would crop more


def explained(text: str, result: Result) -> str:
    """One of a `Scoring`'s texts, with the result's tolerance in it."""
    return text.format(mm=1000 * (result["tolerance"] or 0))


def grouped(items: Iterable[_Item], key: Callable[[_Item], Hashable]) -> list[list[_Item]]:
    """In the order in which each key first appears."""
    groups: dict[Hashable, list[_Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return list(groups.values())


def full_tables(results: Sequence[Result]) -> list[Table]:
    """One for each environment and scenario, and then some that compare the scenarios."""
    groups = grouped(results, lambda result: (result["title"], result["scenario"]))
    return [table for own in groups for table in score_tables(own)] + heat_maps(results)


def brief_tables(results: Sequence[Result]) -> list[Table]:
    """The main scores, with the arms side by side: a table for each task and scenario."""
    tables = []
    for own in grouped(results, lambda result: (result["task"], result["scenario"])):
        arms = grouped(own, lambda result: result["title"])
        for first in range(0, len(arms), _SIDE_BY_SIDE):
            shown = arms[first : first + _SIDE_BY_SIDE]
            tables.append(_brief_table([result for arm in shown for result in arm]))
    return tables


def _brief_table(results: Sequence[Result]) -> Table:
    first = results[0]
    found = {(result["agent"], result["title"]): result for result in results}
    agents, envs = (list(dict.fromkeys(names)) for names in zip(*found, strict=True))
    scoring = SCORINGS[first["scoring"]]
    columns = (*scoring.brief, methods.TIME)
    header = ["\n".join([*score.name.split(), *score.unit.split()]) for score in columns]
    rows = [
        [agent, *(cell for env in envs for cell in _cells(found.get((agent, env)), columns))]
        for agent in agents
    ]
    places: dict[tuple[str, str], list[str]] = {}
    for (agent, env), result in found.items():
        if note := _note(result, brief=True):
            places.setdefault((agent, note), []).append(env)
    notes = [
        f"{agent}{' on ' + ', '.join(own) if len(own) < len(envs) else ''}: {note}"
        for (agent, note), own in places.items()
    ]
    scenario = "no disturbances" if first["scenario"] == "nominal" else first["scenario"]
    # A user's task goes by its own name, as it was typed.
    heading = capital(scoring.name) if first["task"] == first["scoring"] else first["task"]
    title = f"{heading}, {scenario}, {first['episodes']:,} episodes"
    legend = f"{explained(scoring.legend, first)} Compute time is for one control step."
    bounds = {result["title"]: result[methods.BOUND.key] for result in results}
    if times := [f"{bound:.2f} s on {env}" for env, bound in bounds.items() if bound is not None]:
        legend += f" The speed limits allow no mean settle time below {', '.join(times)}."
    return Table(title, ["agent", *header * len(envs)], rows, [legend, *notes], groups=envs)


def score_tables(results: Sequence[Result]) -> list[Table]:
    """One table, or two where a robot's scores would make it too wide for a terminal."""
    first = results[0]
    title = f"{first['title']}, {first['scenario']}, {first['episodes']:,} episodes"
    notes = [f"{result['agent']}: {note}" for result in results if (note := _note(result))]
    own = SCORINGS[first["scoring"]].columns_for(results)
    costs = [score for score in _COSTS if score.key not in [each.key for each in own]]
    if methods.PEAK_SPEED not in own:
        return [_table(title, results, [*own, *costs], notes)]
    return [_table(title, results, own, []), _table("Their costs", results, costs, notes)]


def _table(
    title: str, results: Sequence[Result], columns: Sequence[Score], notes: list[str]
) -> Table:
    header = [f"{score.heading}\n{score.unit}".strip() for score in columns]
    rows = [[result["agent"], *_cells(result, columns)] for result in results]
    return Table(title, ["agent", *header], rows, notes)


def _cells(result: Result | None, columns: Sequence[Score]) -> list[str]:
    if result is None or result["error"]:
        return ["failed" if result else "", *[""] * (len(columns) - 1)]
    return [score.written(result[score.key]) for score in columns]


def _note(result: Result, brief: bool = False) -> str:
    if result["error"]:
        return f"failed: {result['error']}"
    notes = [result["note"], (_overspeed_note if brief else _training_note)(result)]
    if count := result["diverged"]:
        notes.append(f"in {count} episodes, scored as the worst, the arm spun out of control")
    return "; ".join(filter(None, notes))


def _overspeed_note(result: Result) -> str:
    if not (rate := result.get(methods.OVERSPEED.key)):
        return ""
    return (
        f"a joint passed {SPEED_TOLERANCE:g} times its speed limit in {100 * rate:.3g}% of episodes"
    )


def _training_note(result: Result) -> str:
    if not (seeds := result["seeds"]):
        return ""
    steps, seconds = (
        sum(seed[f"training_{name}"] for seed in seeds) / len(seeds)
        for name in ("steps", "seconds")
    )
    cost = f"{digits(steps / 1e6)} M steps, {seconds / 60:.1f} CPU min"
    if len(seeds) == 1:
        return f"one seed, trained for {cost}"
    score = SCORINGS[result["scoring"]].headlines[0]
    spread = score.written(np.std([seed[score.key] for seed in seeds], ddof=1))
    mean = f"{score.written(result[score.key])} ± {spread} {score.unit}".replace(" %", "%")
    return f"{mean} over {len(seeds)} seeds, each trained for {cost}"


def heat_maps(results: Sequence[Result]) -> list[Table]:
    """Each headline score, for agents against scenarios, on each arm that has several."""
    return [
        _heat_map(own, score)
        for own in grouped(results, lambda result: result["title"])
        for score in SCORINGS[own[0]["scoring"]].headlines
        if own[0]["scenario"] != own[-1]["scenario"]
    ]


def _heat_map(results: Sequence[Result], score: Score) -> Table:
    scenarios = list(dict.fromkeys(result["scenario"] for result in results))
    rows = []
    shades = []
    for own in grouped(results, lambda result: result["agent"]):
        found = {result["scenario"]: result for result in own}
        line = [found.get(name) for name in scenarios]
        rows.append([own[0]["agent"], *(_cells(result, [score])[0] for result in line)])
        shades.append([None, *(_shade(score, result) for result in line)])
    title = f"{results[0]['title']}, {score.with_unit}"
    return Table(title, ["agent", *scenarios], rows, shades=shades)


def _shade(score: Score, result: Result | None) -> float | None:
    if result is None or result["error"] or np.isinf(score.grades).any():
        return None
    value = result[score.key]
    return float(np.interp(score.sign * value, np.multiply(score.sign, score.grades), (0, 0.75, 1)))


def capital(words: str) -> str:
    return words[:1].upper() + words[1:]
