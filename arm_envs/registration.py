"""The environment ids."""

from typing import Any, NamedTuple

import gymnasium as gym

EPISODE_STEPS = {"reach": 100, "track": 200, "obstacles": 150}  # by task
DT = 0.02  # s, the default step


class Registered(NamedTuple):
    task: str
    single: str
    vector: str
    # Stock arms go by name, so that registering needs no Numba and a spec is plain JSON.
    options: dict[str, Any]


_REACH = "reach", "single:ReachEnv", "vector:ReachVectorEnv"
_GOAL = "reach", "goal:GoalEnv", "goal:GoalVectorEnv"
_TRACK = "track", "tasks:TrackEnv", "tasks:TrackVectorEnv"
_OBSTACLES = "obstacles", "tasks:ObstaclesEnv", "tasks:ObstaclesVectorEnv"

ENVIRONMENTS = {
    "Arm2Link-v0": Registered(*_REACH, {"arm": "two_link"}),
    "Arm3Link-v0": Registered(*_REACH, {"arm": "three_link"}),
    "ArmReach-v0": Registered(*_REACH, {}),
    "Arm2LinkGoal-v0": Registered(*_GOAL, {"arm": "two_link", "reward": "sparse"}),
    "Arm3LinkGoal-v0": Registered(*_GOAL, {"arm": "three_link", "reward": "sparse"}),
    "Arm2LinkTrack-v0": Registered(*_TRACK, {"arm": "two_link"}),
    "Arm3LinkTrack-v0": Registered(*_TRACK, {"arm": "three_link"}),
    "ArmTrack-v0": Registered(*_TRACK, {}),
    "Arm3LinkObstacles-v0": Registered(*_OBSTACLES, {"arm": "three_link"}),
    "ArmObstacles-v0": Registered(*_OBSTACLES, {}),
}


def register() -> None:
    for env_id, (task, single, vector, options) in ENVIRONMENTS.items():
        if env_id not in gym.registry:
            gym.register(
                env_id,
                f"arm_envs.envs.{single}",
                vector_entry_point=f"arm_envs.envs.{vector}",
                max_episode_steps=EPISODE_STEPS[task],
                disable_env_checker=True,  # the tests run the full one
                kwargs=options,
            )
