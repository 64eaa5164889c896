"""The search, saved after every trial.

Trials are proposed a round at a time, from the rounds before and a seed. So the result depends on
neither the number of workers nor any interruption.
"""

import dataclasses
import functools
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import optuna

from agents.gain_file import Gains, write_gains
from arm_envs import checks
from arm_envs.files import write_atomically
from arm_envs.formats import parse_json
from benchmarks.common import terminal
from benchmarks.common.output import exclusive, require_out
from benchmarks.common.scoring.methods import EFFORT, INTERVAL, scoring_of
from benchmarks.common.tasks import VALIDATION_SEED
from benchmarks.common.terminal import Table
from benchmarks.common.workers import Job, Pool, open_pool
from benchmarks.tune.objective import SPAN, Factors, Objective

FORMAT = 3
_ROUND = 8
# Earlier releases did not store these.
_DEFAULT_SETTINGS = {
    "task": "reach",
    "scenario": "nominal",
    "form": {},
    "action": "torque",
    "episode_seed": 0,
}

Trials = dict[int, dict[str, Any]]  # by number: factors and loss
HELD_OUT_EPISODES = 500
MARGIN = 0.01  # an improvement on the defaults by a smaller fraction counts as none


def tune(objective: Objective, trials: int, out: Path, workers: int, scheduler: str | None) -> bool:
    """Search, write the gain file `out`, and print the evidence. False if it keeps the defaults."""
    task = objective.task
    require_out(out, ".toml", ".trials.json")
    log = out.with_suffix(".trials.json")
    checks.integer("trials", trials, 1, 100_000)
    defaults = objective.build({}).options
    with open_pool(workers, scheduler) as pool, exclusive(log):
        factors, evidence = choose(objective, search(objective, trials, log, pool), pool)
        options = objective.options(factors)
        purpose = task.arm, task.name, objective.shielded, task.definition.signature(), task.action
        write_gains(out, Gains(objective.controller, objective.fixed | options, *purpose, task.dt))
    terminal.print_table(evidence)
    if options:
        rows = [(name, f"{getattr(defaults, name):.4g}", f"{x:.4g}") for name, x in options.items()]
        terminal.print_table(Table("Gains", ["option", "before", "after"], rows))
    else:
        terminal.say(
            f"No gains beat the defaults by {MARGIN:.0%}, so {out} keeps those. "
            "More --trials or --episodes may find some."
        )
    return bool(options)


def search(objective: Objective, count: int, path: Path, pool: Pool) -> list[Factors]:
    """Run `count` trials, the first with the defaults. Returns each that beat all before it."""
    seed = objective.seed
    task = objective.task
    settings = {
        "controller": objective.controller,
        "episodes": objective.episodes,
        "other_arms": objective.other_arms,
        "seed": seed,
        "scenario": task.scenario_name,
        "form": objective.fixed | ({"shield": True} if objective.shielded else {}),
    }
    trials, objective = _read(path, settings, objective) if path.exists() else ({}, objective)
    settings |= {"arm": task.arm.to_dict(), **task.describe(), "episode_seed": objective.seed}
    if trials:
        terminal.messages.print(f"Resuming {path} after {len(trials)} trials")
    unit = scoring_of(task).loss_unit
    with terminal.progress() as progress:
        bar = progress.add_task("Tuning", total=count, completed=min(len(trials), count))
        for first in range(0, count, _ROUND):
            missing = [i for i in range(first, min(first + _ROUND, count)) if i not in trials]
            proposals = _propose(objective.names(), trials, first, seed) if missing else {}
            jobs = (Job(i, functools.partial(objective, proposals[i])) for i in missing)
            for number, loss in pool.run(jobs):
                trials[number] = {"number": number, "factors": proposals[number], "loss": loss}
                trials = dict(sorted(trials.items()))
                document = {"format": FORMAT, "settings": settings, "trials": [*trials.values()]}
                write_atomically(path, json.dumps(document, indent=1) + "\n")
                best = min(trial["loss"] for trial in trials.values())
                text = f"Tuning: best loss {best:.3f} {unit}".strip()
                progress.update(bar, advance=1, description=text)
    leaders = [trials[0]]
    for trial in trials.values():
        if trial["loss"] < leaders[-1]["loss"]:
            leaders.append(trial)
    return [trial["factors"] for trial in leaders[1:]]


def _propose(names: list[str], trials: Trials, first: int, seed: int) -> dict[int, Factors]:
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    space = dict.fromkeys(names, optuna.distributions.FloatDistribution(1 / SPAN, SPAN, log=True))
    sampler = optuna.samplers.TPESampler(
        seed=(seed * 7919 + first) % 2**32, n_startup_trials=_ROUND
    )
    study = optuna.create_study(sampler=sampler)
    for number in range(first):
        factors = {name: trials[number]["factors"].get(name, 1.0) for name in names}
        loss = trials[number]["loss"]
        study.add_trial(optuna.create_trial(params=factors, distributions=space, value=loss))
    if first == 0:
        study.enqueue_trial(dict.fromkeys(names, 1.0))
    return {first + i: study.ask(space).params for i in range(_ROUND)}


def _read(path: Path, settings: dict[str, Any], objective: Objective) -> tuple[Trials, Objective]:
    """The stored trials, and the objective on the episodes that they were played on."""
    document = parse_json(path, path.read_bytes(), FORMAT)
    try:
        stored = _DEFAULT_SETTINGS | document["settings"]
        objective = dataclasses.replace(objective, seed=stored["episode_seed"])
        changed = objective.task.differences(stored)
        changed += [key for key in settings if stored[key] != settings[key]]
        trials = dict(sorted((trial["number"], trial) for trial in document["trials"]))
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged ({error}): move it away to start again") from None
    # A signature leaves out a task's draw and success, so one trial is played again to check those.
    if trials and objective.task.user_task and not changed:
        trial = next(iter(trials.values()))
        if not math.isclose(objective(trial["factors"]), trial["loss"], abs_tol=1e-4):
            changed.append("task")
    if changed:
        raise ValueError(f"{path} holds a search with another {changed[0]}: choose another --out")
    return trials, objective


def choose(objective: Objective, leaders: Sequence[Factors], pool: Pool) -> tuple[Factors, Table]:
    """The best of the leaders, or no factors if the defaults are as good, and a table of both.

    The leaders are the trials that were once the best. All are checked, so that resuming a search
    never replaces its gains by worse ones.
    """
    candidates = [{}, *leaders]
    jobs = (
        Job(i, functools.partial(objective.assess, factors, VALIDATION_SEED, HELD_OUT_EPISODES))
        for i, factors in enumerate(candidates)
    )
    with terminal.progress() as progress:
        ended = progress.track(pool.run(jobs), len(candidates), description="Checking the best")
        outcomes = dict(ended)
    best = min(range(1, len(candidates)), key=lambda i: outcomes[i][0], default=0)
    task = objective.task
    scoring = scoring_of(task)
    before, usual = outcomes[0]
    after, tuned = outcomes[best]
    columns = [*scoring.columns_for([usual, tuned]), EFFORT]
    columns.remove(INTERVAL)
    header = [" ".join(f"{score.heading} {score.unit}".split()) for score in columns]
    rows = [
        [name, f"{loss:.3f}", *(score.written(scores[score.key]) for score in columns)]
        for name, loss, scores in (("before", before, usual), ("after", after, tuned))
    ]
    title = (
        f"{task.title}, {task.scenario_name}, {HELD_OUT_EPISODES} episodes that the search did "
        "not see"
    )
    table = Table(title, ["gains", f"loss {scoring.loss_unit}".strip(), *header], rows)
    return candidates[best] if before - after > scoring.improvement(before, MARGIN) else {}, table
