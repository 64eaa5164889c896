"""Draws arms.gif, panda.gif and shelf.gif: `python docs/animate.py [FOLDER]`."""

import dataclasses
import math
import sys
from pathlib import Path
from typing import Any

import numpy as np

from agents.specs import resolve_all
from arm_envs import PANDA
from arm_envs.drawing import painter
from arm_envs.drawing.spatial.view import first_view
from arm_envs.mechanics.spatial.rotations import quaternion_of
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
POSES = [  # rad. The Panda's targets are where its hand is in these, and how it is turned.
    (0.1, 0.3, 0.0, -2.1, 0.0, 2.4, 0.8),
    (0.7, 0.1, 0.0, -1.6, 0.0, 2.4, 0.8),
    (-0.45, 0.1, 0.0, -1.9, 0.5, 2.0, 0.0),
    (0.0, -0.7, 0.0, -2.2, 0.0, 1.6, 0.8),
]
SHELF = Path(__file__).parents[1] / "examples" / "shelf.toml"
IN_THE_SHELF = [(0.68, 0.2, 0.3), (0.68, -0.2, 0.62)]
FORWARD = (0, 1, 0, 1)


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


def panda_frames(agent: str, goals: list[Any], steps: int, scene: Path | None = None) -> Frames:
    """A Panda goes round some poses. The second lap is shown, since it ends as it begins."""
    stage = Stage([choose_task("ArmPose-v0", None, scene=scene)], resolve_all([agent]), seed=0)
    (player,), snapshots = stage.players, []
    player.env.reset(seed=0, options={"q": POSES[-1]})
    for player.env.target, player.env.orientation in 2 * goals:
        for _ in range(steps):
            stage.step()
            snapshots.append(player.snapshot())
    lap = snapshots[len(snapshots) // 2 :]
    view = first_view(PANDA, lap[0].scene)
    if not scene:
        joints = np.concatenate([snapshot.joints for snapshot in lap])
        view = view.orbited(-0.3, 0).framing(joints).zoomed(0.9)
    for step, snapshot in enumerate(lap):
        timed = dataclasses.replace(snapshot, time=(step % steps + 1) * player.env.dt)
        yield painter.pixels(painter.panels([timed], 1, PANEL, view))


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent
    poses = [(PANDA.hand(q), quaternion_of(PANDA.hand_rotation(q).T)) for q in POSES]
    animations = {
        "arms.gif": frames(),
        "panda.gif": panda_frames("ilqr", poses, 50),
        "shelf.gif": panda_frames("rrt", [(point, FORWARD) for point in IN_THE_SHELF], 110, SHELF),
    }
    for name, pictures in animations.items():
        animation.save(folder / name, pictures, DT)
