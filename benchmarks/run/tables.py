"""Results as tables."""

from collections.abc import Sequence

import numpy as np

from arm_envs.task.definition import SPEED_TOLERANCE
from benchmarks.common.scoring import methods
from benchmarks.common.scoring.methods import SCORINGS, Score
from benchmarks.common.terminal import Table, digits
from benchmarks.run.results import Result

_SIDE_BY_SIDE = 2  # arms. A terminal would crop more


def explained(text: str, result: Result) -> str:
    """One of a `Scoring`'s texts, with the result's tolerance in it."""
    return text.format(mm=1000 * (result["tolerance"] or 0))


def grouped(results: Sequence[Result], *keys: str) -> list[list[Result]]:
    """By their values of `keys`, in the order in which each first appears."""
    groups: dict[object, list[Result]] = {}
    for result in results:
        groups.setdefault(tuple(map(result.get, keys)), []).append(result)
    return list(groups.values())


def full_tables(results: Sequence[Result]) -> list[Table]:
    """One for each environment and scenario, and then some that compare the scenarios."""
    groups = grouped(results, "title", "scenario")
    return [table for own in groups for table in score_tables(own)] + heat_maps(results)


def brief_tables(results: Sequence[Result]) -> list[Table]:
    """The main scores, with the arms side by side: a table for each task and scenario."""
    tables = []
    for own in grouped(results, "task", "scenario"):
        arms = grouped(own, "title")
        for first in range(0, len(arms), _SIDE_BY_SIDE):
            shown = arms[first : first + _SIDE_BY_SIDE]
            tables.append(_brief_table([result for arm in shown for result in arm]))
    return tables


def _brief_table(results: Sequence[Result]) -> Table:
    first = results[0]
    envs, found = _pivot(results, "title")
    scoring = SCORINGS[first["scoring"]]
    columns = (*_kinds(results), *scoring.brief, methods.TIME)
    header = ["\n".join([*score.name.split(), *score.unit.split()]) for score in columns]
    rows = [
        [agent, *(cell for result in line for cell in _cells(result, columns))]
        for agent, line in found.items()
    ]
    places: dict[tuple[str, str], list[str]] = {}
    for result in results:
        if note := _note(result, brief=True):
            places.setdefault((result["agent"], note), []).append(result["title"])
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


def _pivot(results: Sequence[Result], key: str) -> tuple[list[str], dict[str, list[Result | None]]]:
    """The values of `key`, and for each agent its result at each of them."""
    found = {(result["agent"], result[key]): result for result in results}
    names = list(dict.fromkeys(name for _, name in found))
    return names, {agent: [found.get((agent, name)) for name in names] for agent, _ in found}


def score_tables(results: Sequence[Result]) -> list[Table]:
    """One table, or two where a robot's scores would make it too wide for a terminal."""
    first = results[0]
    title = f"{first['title']}, {first['scenario']}, {first['episodes']:,} episodes"
    notes = [f"{result['agent']}: {note}" for result in results if (note := _note(result))]
    own = _kinds(results) + SCORINGS[first["scoring"]].columns_for(results)
    costs = [score for score in methods.COSTS if score.key not in [each.key for each in own]]
    if methods.PEAK_SPEED not in own:
        return [_table(title, results, [*own, *costs], notes)]
    return [_table(title, results, own, []), _table("Their costs", results, costs, notes)]


def _kinds(results: Sequence[Result]) -> tuple[Score, ...]:
    """The column for each agent's kind of action, unless all give torques."""
    return (methods.ACTION,) if any(each["action"] != "torque" for each in results) else ()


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
    notes = [result["note"], *(_violations(result) if brief else [_training_note(result)])]
    if count := result["diverged"]:
        notes.append(f"in {count} episodes, scored as the worst, the arm spun out of control")
    return "; ".join(filter(None, notes))


def _violations(result: Result) -> list[str]:
    """Those that cost a success, and have no column in a brief table."""
    words = {
        methods.OVERSPEED: f"a joint passed {SPEED_TOLERANCE:g} times its speed limit",
        methods.TOUCHED: "the arm touched the scene or itself",
    }
    return [
        f"{words[score]} in {100 * result[score.key]:.3g}% of episodes"
        for score in words
        if result[score.key] and score not in SCORINGS[result["scoring"]].brief
    ]


def _training_note(result: Result) -> str:
    if not (seeds := result["seeds"]):
        return ""
    steps = np.mean([seed["training_steps"] for seed in seeds])
    cost = f"{digits(steps / 1e6)} M steps"
    if None not in (seconds := [seed["training_seconds"] for seed in seeds]):
        cost += f", {np.mean(seconds) / 60:.1f} CPU min"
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
        for own in grouped(results, "title")
        for score in SCORINGS[own[0]["scoring"]].headlines
        if own[0]["scenario"] != own[-1]["scenario"]
    ]


def _heat_map(results: Sequence[Result], score: Score) -> Table:
    scenarios, found = _pivot(results, "scenario")
    rows = [[agent, *(_cells(each, [score])[0] for each in line)] for agent, line in found.items()]
    shades = [[None, *(_shade(score, each) for each in line)] for line in found.values()]
    title = f"{results[0]['title']}, {score.name} in {score.unit}".removesuffix(" in ")
    return Table(title, ["agent", *scenarios], rows, shades=shades)


def _shade(score: Score, result: Result | None) -> float | None:
    if result is None or result["error"] or np.isinf(score.grades).any():
        return None
    value = result[score.key]
    return np.interp(score.sign * value, np.multiply(score.sign, score.grades), (0, 0.75, 1))


def capital(words: str) -> str:
    return words[:1].upper() + words[1:]
