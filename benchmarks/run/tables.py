"""Results as tables."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

from benchmarks.ground.console.tables import Table, digits, millimetres

Result = dict[str, Any]


def _microseconds(seconds: float) -> str:
    return digits(1e6 * seconds)


# By heading: the key in a result, and how its value is written.
_COLUMNS: dict[str, tuple[str, Callable[[Any], str]]] = {
    "success\n%": ("success_rate", lambda rate: f"{100 * rate:.1f}"),
    "95%\ninterval": ("success_interval", lambda ends: f"{100 * ends[0]:.1f}–{100 * ends[1]:.3g}"),
    "error\nmm": ("final_error_median", millimetres),
    "settle\ns": ("settle_time_mean", "{:.3f}".format),
    "effort": ("effort_mean", "{:.3f}".format),
    "chatter": ("chatter_mean", "{:.3f}".format),
    "return": ("return_mean", "{:.1f}".format),
    "median\nµs": ("predict_time_median", _microseconds),
    "p99\nµs": ("predict_time_p99", _microseconds),
    "worst\nµs": ("predict_time_max", _microseconds),
}


def score_tables(results: Sequence[Result]) -> list[Table]:
    """One for each environment and scenario."""
    groups = itertools.groupby(results, lambda result: (result["env"], result["scenario"]))
    return [score_table(list(group)) for _, group in groups]


def score_table(results: Sequence[Result]) -> Table:
    first = results[0]
    title = f"{first['env']}, {first['scenario']}, {first['episodes']:,} episodes"
    notes = [f"{result['agent']}: {note}" for result in results if (note := _note(result))]
    return Table(title, ["agent", *_COLUMNS], [*map(_cells, results)], notes)


def _cells(result: Result) -> list[str]:
    if result["error"]:
        return [result["agent"], "failed", *[""] * (len(_COLUMNS) - 1)]
    return [result["agent"], *(written(result[key]) for key, written in _COLUMNS.values())]


def _note(result: Result) -> str:
    if result["error"]:
        return f"failed: {result['error']}"
    notes = [result["note"], _training_note(result)]
    if count := result["diverged"]:
        notes.append(f"in {count} episodes, scored as the worst, the arm spun out of control")
    return "; ".join(filter(None, notes))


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
    rates = f"{100 * result['success_rate']:.1f} ± {100 * result['success_std']:.1f}%"
    return f"{rates} over {len(seeds)} seeds, each trained for {cost}"


def heat_map(results: Sequence[Result]) -> Table:
    """Success, for agents against environments and scenarios."""
    rates = {(r["agent"], r["env"], r["scenario"]): r["success_rate"] for r in results}
    agents = list(dict.fromkeys(agent for agent, _, _ in rates))
    columns = list(dict.fromkeys(key[1:] for key in rates))
    shades = [[None, *(rates.get((agent, *column)) for column in columns)] for agent in agents]
    cells = {key: "failed" if rate is None else f"{100 * rate:.1f}" for key, rate in rates.items()}
    rows = [[agent, *(cells.get((agent, *column), "") for column in columns)] for agent in agents]
    several = len({env for env, _ in columns}) > 1
    header = [f"{env.removesuffix('-v0')}\n{name}" if several else name for env, name in columns]
    return Table("Success in %, by scenario", ["agent", *header], rows, shades=shades)
