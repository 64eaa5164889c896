import dataclasses
from typing import Annotated

import tyro

from arm_envs import checks, extras
from benchmarks.common import terminal
from benchmarks.common.terminal import Table


@dataclasses.dataclass(frozen=True, kw_only=True)
class Reacher:
    """Drive Gymnasium's MuJoCo Reacher-v5 with our controllers, and report the returns."""

    agents: Annotated[
        tuple[str, ...], tyro.conf.arg(aliases=["--agent"], metavar="NAME [NAME ...]")
    ] = ()
    """Controllers, or zero. By default all."""
    episodes: int = 200
    """The number of episodes for each agent."""
    seed: int = 0
    """Chooses the episodes. Different seeds share none."""

    def execute(self) -> None:
        extras.require("mujoco", "Reacher-v5")
        import gymnasium as gym

        from agents.loading import CONTROLLERS
        from benchmarks.common.tasks import first_episode
        from benchmarks.reacher import plant

        names = [*CONTROLLERS, "zero"]
        checks.known("agent", self.agents, names)
        first = first_episode(self.seed)
        seeds = range(first, first + checks.integer("episodes", self.episodes, 1, 1_000_000))
        rows = []
        with terminal.progress() as progress:
            for name in progress.track(self.agents or names, description=plant.ENV):
                returns = plant.returns(name, seeds)
                error = f"{returns.std(ddof=1) / len(seeds) ** 0.5:.3f}" if len(seeds) > 1 else ""
                rows.append((name, f"{returns.mean():.3f}", error, f"{returns.min():.2f}"))
        terminal.print_table(
            Table(
                f"{plant.ENV}, seeds {seeds[0]} to {seeds[-1]}",
                ["agent", "mean return", "standard error", "worst"],
                rows,
                [f"Gymnasium counts {gym.spec(plant.ENV).reward_threshold} as solved."],
            )
        )
