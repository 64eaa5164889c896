"""The environment ids."""

import gymnasium as gym

EPISODE_STEPS = 100
DT = 0.02  # s, the default step

_FLAT = ("arm_envs.envs.single:ReachEnv", "arm_envs.envs.vector:ReachVectorEnv")
_GOAL = ("arm_envs.envs.goal:GoalEnv", "arm_envs.envs.goal:GoalVectorEnv")

# Stock arms go by name, so that registering needs no Numba and a spec is plain JSON.
ENVIRONMENTS = {
    "Arm2Link-v0": (_FLAT, {"arm": "two_link"}),
    "Arm3Link-v0": (_FLAT, {"arm": "three_link"}),
    "ArmReach-v0": (_FLAT, {}),
    "Arm2LinkGoal-v0": (_GOAL, {"arm": "two_link", "reward": "sparse"}),
    "Arm3LinkGoal-v0": (_GOAL, {"arm": "three_link", "reward": "sparse"}),
}


def register() -> None:
    for env_id, ((single, vector), options) in ENVIRONMENTS.items():
        if env_id not in gym.registry:
            gym.register(
                env_id,
                single,
                vector_entry_point=vector,
                max_episode_steps=EPISODE_STEPS,
                disable_env_checker=True,  # the tests run the full one
                kwargs=options,
            )
