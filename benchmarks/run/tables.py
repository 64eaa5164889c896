"""Results as tables."""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from arm_envs.task.definition import SPEED_TOLERANCE
from benchmarks.common.scoring import methods
from benchmarks.common.scoring.methods import SCORINGS, Score
from benchmarks.common.tasks import title_of
from benchmarks.common.terminal import Table, digits
from benchmarks.run.results import Result

_COSTS = (
    methods.EFFORT,
    methods.CHATTER,
    methods.RETURN,
    methods.TIME,
    methods.P99_TIME,
    methods.WORST_TIME,
)
_SIDE_BY_SIDE = 2  # arms. A terminal would crop more


def titled(results: Sequence[Result]) -> list[Result]:
    """The results, with each `env` replaced by the name that readers see."""
    return [
        result | {"env": title_of(result["env"], result["task"], result.get("action", "torque"))}
        for result in results
    ]


def task_in_words(result: Result) -> str:
    """Such as "reaching". A task that borrows another's scoring goes by its own name."""
    scoring = result["scoring"]
    return SCORINGS[scoring].name if result["task"] == scoring else str(result["task"])


def full_tables(results: Sequence[Result]) -> list[Table]:
    """One for each environment and scenario, and then some that compare the scenarios."""
    results = titled(results)
    groups = itertools.groupby(results, lambda result: (result["env"], result["scenario"]))
    tables = [table for _, group in groups for table in score_tables(list(group))]
    for env in dict.fromkeys(result["env"] for result in results):
        own = [result for result in results if result["env"] == env]
        if len({result["scenario"] for result in own}) > 1:
            for score in SCORINGS[own[0]["scoring"]].headlines:
                title = f"{env}, {score.with_unit}"
                tables.append(dataclasses.replace(heat_map(own, score), title=title))
    return tables


def brief_tables(results: Sequence[Result]) -> list[Table]:
    """The main scores, with the arms side by side: a table for each task and scenario."""
    groups: dict[tuple[str, str], list[Result]] = {}
    for result in titled(results):
        groups.setdefault((result["task"], result["scenario"]), []).append(result)
    tables = []
    for group in groups.values():
        envs = list(dict.fromkeys(result["env"] for result in group))
        for first in range(0, len(envs), _SIDE_BY_SIDE):
            shown = envs[first : first + _SIDE_BY_SIDE]
            tables.append(_brief_table([result for result in group if result["env"] in shown]))
    return tables


def _brief_table(results: Sequence[Result]) -> Table:
    first, found = results[0], {(result["agent"], result["env"]): result for result in results}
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
    words = task_in_words(first)
    heading = words if ":" in words else capital(words)  # module:NAME stays as it was typed
    title = f"{heading}, {scenario}, {first['episodes']:,} episodes"
    legend = f"{scoring.legend} Compute time is for one control step."
    legend = " ".join([legend, *settle_bounds(results)])
    return Table(title, ["agent", *header * len(envs)], rows, [legend, *notes], groups=envs)


def settle_bounds(results: Sequence[Result]) -> list[str]:
    """A sentence on one scenario's results, if any of them has a bound."""
    bounds = {result["env"]: result.get(methods.BOUND.key) for result in results}
    times = ", ".join(
        f"{bound:.2f} s" + f" on {env}" * (len(bounds) > 1)
        for env, bound in bounds.items()
        if bound is not None
    )
    return [f"The speed limits allow no mean settle time below {times}."] * bool(times)


def score_tables(results: Sequence[Result]) -> list[Table]:
    """One table, or two where a robot's scores would make it too wide for a terminal."""
    first = results[0]
    title = f"{first['env']}, {first['scenario']}, {first['episodes']:,} episodes"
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


def heat_map(results: Sequence[Result], score: Score) -> Table:
    """One score, for agents against environments and scenarios."""
    values = {(r["agent"], r["env"], r["scenario"]): r[score.key] for r in results}
    agents = list(dict.fromkeys(agent for agent, _, _ in values))
    columns = list(dict.fromkeys(key[1:] for key in values))
    shades = [
        [None, *(_shade(score, values.get((agent, *column))) for column in columns)]
        for agent in agents
    ]
    cells = {key: "failed" if x is None else score.written(x) for key, x in values.items()}
    rows = [[agent, *(cells.get((agent, *column), "") for column in columns)] for agent in agents]
    several = len({env for env, _ in columns}) > 1
    header = [f"{env.removesuffix('-v0')}\n{name}" if several else name for env, name in columns]
    title = f"{capital(score.with_unit)}, by scenario"
    return Table(title, ["agent", *header], rows, shades=shades)


def _shade(score: Score, value: float | None) -> float | None:
    if value is None or np.isinf(score.grades).any():
        return None
    return float(np.interp(score.sign * value, np.multiply(score.sign, score.grades), (0, 0.75, 1)))


def capital(words: str) -> str:
    return words[:1].upper() + words[1:]
