"""Draws arms.gif and shelf.gif: `python docs/animate.py [FOLDER]`."""

import dataclasses
import math
import sys
from pathlib import Path

from agents.specs import resolve_all
from arm_envs import PANDA
from arm_envs.drawing import painter
from arm_envs.drawing.spatial.view import first_view
from arm_envs.registration import DT
from benchmarks.common import animation
from benchmarks.common.animation import Frames
from benchmarks.common.tasks import choose_task
from benchmarks.watch.stage import Stage

PANEL = 320  # pixels
CAST = [
    ("osc:adaptive", "Arm3Link-v0", "hardware"),
    ("apg", "Arm3LinkTrack-v0", "nominal"),
    ("ilqr", "Arm3LinkObstacles-v0", "nominal"),
]
START = (0.0, -0.7, 0.0, -2.2, 0.0, 1.6, 0.8)  # rad, of the Panda
SHELF = Path(__file__).parents[1] / "examples" / "shelf.toml"
IN_THE_SHELF = [(0.68, 0.2, 0.3), (0.68, -0.2, 0.62)]
FORWARD = (0, 1, 0, 1)
STEPS = 110  # for each target in the shelf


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
        snapshots = [stage.players[0].snapshot() for stage in stages]
        yield painter.pixels(painter.panels(snapshots, len(snapshots), PANEL))


def shelf_frames() -> Frames:
    """A Panda goes to and fro. The second lap is shown, since it ends as it begins."""
    stage = Stage([choose_task("ArmPose-v0", None, scene=SHELF)], resolve_all(["rrt"]), seed=0)
    (player,), snapshots = stage.players, []
    player.env.reset(seed=0, options={"q": START})
    player.env.orientation = FORWARD
    for player.env.target in 2 * IN_THE_SHELF:
        for _ in range(STEPS):
            stage.step()
            snapshots.append(player.snapshot())
    lap = snapshots[len(snapshots) // 2 :]
    view = first_view(PANDA, lap[0].scene)
    for step, snapshot in enumerate(lap):
        timed = dataclasses.replace(snapshot, time=(step % STEPS + 1) * player.env.dt)
        yield painter.pixels(painter.panels([timed], 1, PANEL, view))


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent
    animation.save(folder / "arms.gif", frames(), DT)
    animation.save(folder / "shelf.gif", shelf_frames(), DT)
