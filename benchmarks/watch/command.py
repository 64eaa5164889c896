import dataclasses
from pathlib import Path
from typing import Annotated

import tyro

from arm_envs import checks
from arm_envs.files import write_atomically
from benchmarks.common.console import flags, terminal
from benchmarks.common.console.output import require_writable

_SAVED_EPISODES = 3


@dataclasses.dataclass(frozen=True, kw_only=True)
class Watch:
    """Watch agents side by side on the same episodes, and drag their target or circles about."""

    env: flags.Env = None
    arm: flags.Arm = None
    agents: flags.Agents = ()
    scenario: flags.Scenarios = ("nominal",)
    episodes: int | None = None
    """By default the window goes on until it is closed, and a file gets 3."""
    seed: int = 0
    """Of the first episode."""
    save: Annotated[Path | None, tyro.conf.arg(metavar="FILE")] = None
    """Write a .gif or an .mp4 instead of opening a window."""

    def execute(self) -> None:
        from arm_envs.drawing.window import require_display
        from benchmarks.common.agent_loading.specs import resolve_all
        from benchmarks.common.tasks.task import MAX_SEED, choose_task
        from benchmarks.watch import interactive, recording
        from benchmarks.watch.stage import Stage, default_players

        tasks = choose_task(self.env, self.arm).under_each(self.scenario)
        contenders = resolve_all(self.agents or default_players(tasks[0]))
        seed = checks.integer("seed", self.seed, 0, MAX_SEED)
        if self.episodes is not None:
            most = recording.MAX_STEPS // tasks[0].steps if self.save else 10**6
            checks.integer("episodes", self.episodes, 1, most)
        if self.save is None:
            require_display("add --save FILE.gif to record without one")
            interactive.Viewer(Stage(tasks, contenders, seed), self.episodes).run()
            return

        encode = recording.ENCODERS[
            checks.choice("file type", self.save.suffix.lower(), recording.ENCODERS)
        ]
        require_writable(self.save.parent, [self.save.name])
        episodes = self.episodes or max(_SAVED_EPISODES, len(tasks))
        frames = recording.frames(Stage(tasks, contenders, seed), episodes)
        with terminal.progress() as progress:
            tracked = progress.track(frames, episodes * tasks[0].steps, description="Recording")
            write_atomically(self.save, encode(iter(tracked)))
        terminal.say(f"Saved {self.save}")
