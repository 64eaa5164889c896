"""Draws the README's animation: `python docs/animate.py [FILE]`."""

import math
import sys
from pathlib import Path

from arm_envs.drawing import painter
from arm_envs.files import write_atomically
from benchmarks.common.agent_loading.specs import resolve_all
from benchmarks.common.tasks.task import choose_task
from benchmarks.watch.recording import ENCODERS, Frames
from benchmarks.watch.stage import Stage

PANEL = 320  # pixels
CAST = [
    ("osc:adaptive", "Arm3Link-v0", "hardware"),
    ("apg", "Arm3LinkTrack-v0", "nominal"),
    ("ilqr", "Arm3LinkObstacles-v0", "nominal"),
]


def frames() -> Frames:
    """Each task plays its first episodes, until all of them end on the same step."""
    stages = [
        Stage([choose_task(env, None).under(scenario)], resolve_all([agent]), seed=0)
        for agent, env, scenario in CAST
    ]
    for _ in range(math.lcm(*(stage.task.steps for stage in stages))):
        for stage in stages:
            if stage.steps == stage.task.steps:
                stage.reset(stage.seed + 1)
            stage.step()
        scenes = [stage.players[0].scene() for stage in stages]
        yield painter.pixels(painter.panels(scenes, len(scenes), PANEL))


if __name__ == "__main__":
    path = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).with_name("arms.gif")
    write_atomically(path, ENCODERS[".gif"](frames()))
