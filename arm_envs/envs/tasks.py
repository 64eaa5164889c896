"""The environments of the tasks besides reaching. docs/environments.md has their rules."""

import numpy as np

from arm_envs.compiled.jit import Array
from arm_envs.envs.common import ReachBase, StateProperty
from arm_envs.envs.single import ReachEnv
from arm_envs.envs.vector import ReachVectorEnv
from arm_envs.task import track


def _upcoming(env: ReachBase) -> Array:
    rows = range(env._simulation.rows)
    paths = np.array([track.upcoming(env._simulation, row) for row in rows])
    return paths if env._row is None else paths[env._row]  # type: ignore[no-any-return]


class _Track(ReachBase):
    _task_name = "track"
    path = StateProperty("path", "The target now and after each of 200 steps, (201, 2).", _upcoming)


class _Obstacles(ReachBase):
    _task_name = "obstacles"
    obstacles = StateProperty("obstacles", "Each circle's x, y and radius in m, (3, 3).")


class TrackEnv(_Track, ReachEnv):
    """The hand follows a moving target, whose next ten points it sees."""


class TrackVectorEnv(_Track, ReachVectorEnv):
    """Many of `TrackEnv`."""


class ObstaclesEnv(_Obstacles, ReachEnv):
    """The hand reaches for a target, and no link may touch a circle."""


class ObstaclesVectorEnv(_Obstacles, ReachVectorEnv):
    """Many of `ObstaclesEnv`."""
