"""The built-in tasks and the environment ids. Nothing here loads Numba."""

from typing import Any, NamedTuple

import gymnasium as gym

DT = 0.02  # s, the default step
TOLERANCE = 0.01  # m, the default distance that counts as being on a target
ACTIONS = ("torque", "position", "velocity", "hand")


class Listing(NamedTuple):
    steps: int  # in an episode
    arms: dict[str, str | None]  # by id: the stock arm, or None if the user gives one


# To add a task, write arm_envs/task/NAME.py and list it here.
TASKS = {
    "reach": Listing(
        100,
        {
            "Arm2Link-v0": "two_link",
            "Arm3Link-v0": "three_link",
            "ArmPanda-v0": "panda",
            "ArmUR5e-v0": "ur5e",
            "ArmSO101-v0": "so101",
            "ArmReach-v0": None,
        },
    ),
    "pose": Listing(100, {"ArmPose-v0": "panda"}),
    "track": Listing(
        200, {"Arm2LinkTrack-v0": "two_link", "Arm3LinkTrack-v0": "three_link", "ArmTrack-v0": None}
    ),
    "obstacles": Listing(150, {"Arm3LinkObstacles-v0": "three_link", "ArmObstacles-v0": None}),
}
USER_TASK_ENV = "ArmTask-v0"  # takes task=arm_envs.Task(...)
# These observe a dictionary. Each has the arm of a reaching environment that observes an array.
GOAL_ENVS = {env_id.replace("-", "Goal-"): env_id for env_id in TASKS["reach"].arms}


class Registered(NamedTuple):
    task: str
    classes: str  # "module:Stem", for the classes StemEnv and StemVectorEnv in `arm_envs.envs`
    # Stock arms go by name, so that registering needs no Numba and a spec is plain JSON.
    options: dict[str, Any]


ENVIRONMENTS = {
    env_id: Registered(name, f"tasks:{name.title()}", {"arm": arm} if arm else {})
    for name, listing in TASKS.items()
    for env_id, arm in listing.arms.items()
}
ENVIRONMENTS |= {
    env_id: Registered("reach", "goal:Goal", ENVIRONMENTS[flat].options | {"reward": "sparse"})
    for env_id, flat in GOAL_ENVS.items()
}


def register() -> None:
    for env_id, (task, classes, options) in ENVIRONMENTS.items():
        _register(env_id, classes, TASKS[task].steps, options)
    _register(USER_TASK_ENV, "user_task:Task", None, {})


def _register(env_id: str, classes: str, steps: int | None, options: dict[str, Any]) -> None:
    if env_id not in gym.registry:
        gym.register(
            env_id,
            f"arm_envs.envs.{classes}Env",
            vector_entry_point=f"arm_envs.envs.{classes}VectorEnv",
            max_episode_steps=steps,
            disable_env_checker=True,  # the tests run the full one
            kwargs=options,
        )
