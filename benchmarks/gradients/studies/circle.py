"""Hand paths to eight targets on a circle."""

import agents
from benchmarks.common.pages.charts import hand_paths
from benchmarks.common.pages.page import Section
from benchmarks.common.scenarios import CENTER_OUT_TARGETS
from benchmarks.common.scoring.episodes import play
from benchmarks.common.tasks import choose_tasks
from benchmarks.common.terminal import Table, millimetres
from benchmarks.gradients.studies.common import Budget

_CONTROLLERS = {
    "SPSA": ("spsa", {}),
    "FDSA": ("fdsa", {}),
    "LQR with SPSA": ("lqr", {"linearization": "spsa"}),
    "LQR with FDSA": ("lqr", {"linearization": "fdsa"}),
}


def paths(budget: Budget) -> Section:
    rows, charts = [], []
    for task in choose_tasks((), None):
        for label, (name, options) in _CONTROLLERS.items():
            agent = agents.load(name, task.arm, budget.seed, **options)
            played = play(task.under("center-out"), agent, 0, CENTER_OUT_TARGETS)
            caption, scores = f"{label}, {task.arm.n_links} links", played.scores
            worst = millimetres(scores["final_error"].max())
            rows.append(
                [caption, scores["success"].sum(), f"{scores['settle_time'].mean():.3f}", worst]
            )
            charts.append(hand_paths(caption, played.paths, played.targets, None))
    table = Table("With default options", ["", "reached, of 8", "settle s", "worst error mm"], rows)
    return Section("Eight targets on a circle", tables=[table], charts=charts)
