"""Results as tables."""

import itertools
from collections.abc import Sequence
from typing import Any

from benchmarks.ground.console.tables import Table, digits, millimetres

Result = dict[str, Any]


def score_tables(results: Sequence[Result]) -> list[Table]:
    """One for each environment and scenario."""
    groups = itertools.groupby(results, lambda result: (result["env"], result["scenario"]))
    return [score_table(list(group)) for _, group in groups]


def score_table(results: Sequence[Result]) -> Table:
    header = ["agent", "success\n%", "95%\ninterval", "error\nmm", "settle\ns", "effort", "return"]
    header += ["median\nµs", "p99\nµs", "worst\nµs"]
    first = results[0]
    title = f"{first['env']}, {first['scenario']}, {first['episodes']:,} episodes"
    notes = [f"{result['agent']}: {note}" for result in results if (note := _note(result))]
    return Table(title, header, [_cells(result, len(header)) for result in results], notes)


def _cells(result: Result, count: int) -> list[str]:
    if result["error"]:
        return [result["agent"], "failed", *[""] * (count - 2)]
    low, high = result["success_interval"]
    return [
        result["agent"],
        f"{100 * result['success_rate']:.1f}",
        f"{100 * low:.1f}–{100 * high:.3g}",
        millimetres(result["final_error_median"]),
        f"{result['settle_time_mean']:.3f}",
        f"{result['effort_mean']:.3f}",
        f"{result['return_mean']:.1f}",
        *(digits(1e6 * result[f"predict_time_{name}"]) for name in ("median", "p99", "max")),
    ]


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
    rows = [
        [agent, *("" if rate is None else f"{100 * rate:.1f}" for rate in row[1:])]
        for agent, row in zip(agents, shades, strict=True)
    ]
    several = len({env for env, _ in columns}) > 1
    header = [f"{env.removesuffix('-v0')}\n{name}" if several else name for env, name in columns]
    return Table("Success in %, by scenario", ["agent", *header], rows, shades=shades)
