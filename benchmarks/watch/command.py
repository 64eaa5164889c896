import dataclasses
from pathlib import Path
from typing import Annotated

import tyro

from arm_envs import checks
from benchmarks.common import flags, terminal

_SAVED_EPISODES = 3


@dataclasses.dataclass(frozen=True, kw_only=True)
class Watch(flags.Conditions):
    """Watch agents side by side on the same episodes, and drag their target or obstacles about."""

    agents: flags.Agents = ()
    scenario: flags.Scenarios = ("nominal",)
    episodes: int | None = None
    """By default the window goes on until it is closed. A file gets 3, or one for each scenario."""
    seed: int = 0
    """The first episode's own seed, as in the column `seed` of episodes.csv."""
    save: Annotated[Path | None, tyro.conf.arg(metavar="FILE")] = None
    """Write a .gif or an .mp4 instead of opening a window."""

    def execute(self) -> None:
        from agents.specs import resolve_all
        from arm_envs.drawing.window import require_display
        from benchmarks.common import animation
        from benchmarks.watch.interactive import Viewer
        from benchmarks.watch.stage import Stage, default_players

        tasks = self.setup().under_each(self.scenario)
        named_agents = resolve_all(self.agents or default_players(tasks[0]))
        seed = checks.integer("seed", self.seed, 0, 2**63 - 2**20)
        if self.episodes is not None:
            checks.integer("episodes", self.episodes, 1, 10**6)
        if not self.save:
            require_display("add --save FILE.gif to record without one")
            Viewer(Stage(tasks, named_agents, seed), self.episodes).run()
            return
        animation.require_savable(self.save)
        stage = Stage(tasks, named_agents, seed)
        seeds = range(seed, seed + (self.episodes or max(_SAVED_EPISODES, len(tasks))))
        with terminal.progress() as progress:
            frames = stage.frames(progress.track(seeds, description="Recording"))
            animation.save(self.save, frames, stage.task.dt)
        terminal.say(f"Saved {self.save}")
