"""What `test_plain_python` works out both compiled and under NUMBA_DISABLE_JIT=1."""

import pickle
import sys

import gymnasium as gym
import numpy as np
from support import changed

import agents
from agents.loading import CONTROLLERS
from arm_envs import PANDA, THREE_LINK
from benchmarks.common.scenarios import SCENARIOS
from benchmarks.random_arms import random_arm

EVERYTHING = vars(SCENARIOS["hardware"].disturbances) | {"delay": 1, "angle_noise": 1e-3}
EVERYTHING |= {"push": 2.0, "push_time": 0.04}
OTHER_TASKS = {"ArmTrack-v0": ("pd", "mppi"), "ArmObstacles-v0": ("pd:shield", "fdsa")}


def own_cost(q, dq, u, hand, target):
    return np.concatenate((hand - target, 0.01 * dq, 0.01 * u))


def rough(links):
    arm = random_arm(1, links)
    flaws = {"friction": 0.05 * arm.max_torque, "com_offset": 0.1 * arm.lengths}
    return changed(arm, min_angle=-0.3, max_angle=[0.2] + [2.0] * (links - 1), **flaws)


def methods(arm):
    q, dq, u = np.random.default_rng(0).uniform(-0.25, 0.15, (3, 9, arm.n_links)) * [
        [[1]],
        [[40]],
        [[9]],
    ]
    q += arm.home * arm.works_near_home
    target = arm.hand(q[::-1])
    return [
        *(method(q) for method in (arm.hand, arm.jacobian, arm.mass_matrix, arm.gravity_torque)),
        *(method(q, dq, u) for method in (arm.acceleration, arm.inverse_dynamics, arm.step)),
        *arm.linearize(q[0], dq[0], u[0]),
        arm.hand(arm.inverse_kinematics(target, q)),
    ]


def episodes(arm, env_id="ArmReach-v0", **options):
    env = gym.make_vec(env_id, 9, arm=arm, substeps=4, max_episode_steps=3, **options)
    env.action_space.seed(0)
    steps = [env.reset(seed=0)] + [env.step(0.3 * env.action_space.sample()) for _ in range(5)]
    return [*(step[0] for step in steps), *(step[1] for step in steps[1:]), env.q]


def actions(name, arm, disturbances=None, env_id="ArmReach-v0", **options):
    """On observations that do not depend on the agent, so that rounding cannot grow."""
    env = gym.make(env_id, arm=arm, substeps=4, disturbances=disturbances)
    if name == "ilqr":
        options |= {"horizon": 5, "starts": 1, "start_iterations": 1, "iterations": 2}
    if name == "mppi":
        options |= {"horizon": 3, "samples": 16, "iterations": 1}
    if name in ("spsa", "fdsa"):
        options |= {"horizon": 2, "iterations": 3}
    agent, state, found = agents.load(name.removesuffix(":shield"), env, **options), None, []
    agent = agents.Shield(agent, env, margin=0.1) if name.endswith(":shield") else agent
    env.reset(seed=3)
    for _ in range(3):
        observation = env.step(np.full(arm.n_links, 0.05))[0].round(3)  # its bits seed the draws
        action, state = agent.predict(observation, state)
        found.append(action)
    return found


def cases():
    for links in (2, 3):
        arm = random_arm(0, links)
        yield f"methods {links}", methods(arm)
        yield f"episodes {links}", episodes(arm)
        for name in CONTROLLERS if links == 3 else ():
            yield f"{name} {links}", actions(name, arm)
    yield "methods 7", methods(random_arm(0, 7))
    yield "robot methods", methods(PANDA)
    yield "robot episodes", episodes(PANDA, "ArmPose-v0")
    yield "osc on a pose", actions("osc", PANDA, None, "ArmPose-v0")
    yield "rough methods", methods(rough(3))
    yield "disturbed episodes", episodes(THREE_LINK, disturbances={"delay": 1, "payload": (0, 1)})
    yield "rough episodes", episodes(rough(3), disturbances=EVERYTHING)
    for name in CONTROLLERS:
        yield f"{name} between stops", actions(name, rough(3))
        yield f"{name} adaptive", actions(name, THREE_LINK, EVERYTHING, adaptive=True)
    for method in ("spsa", "orthogonal", "analytic"):
        yield f"lqr {method}", actions("lqr", THREE_LINK, linearization=method)
    for env_id, names in OTHER_TASKS.items():
        yield env_id, episodes(THREE_LINK, env_id)
        for name in names:
            yield f"{name} on {env_id}", actions(name, THREE_LINK, None, env_id)
    for name in ("ilqr", "mppi", "fdsa"):
        yield f"{name} own cost", actions(name, THREE_LINK, cost=own_cost)
    yield "pd sampled and late", actions("pd", THREE_LINK, sampled=True, delay=2)
    policy, observation = agents.load("ppo-robust", THREE_LINK), np.linspace(-1, 1, 13)
    yield "policy", policy.predict(observation, policy.predict(observation)[1])[:1]


if __name__ == "__main__":
    sys.stdout.buffer.write(pickle.dumps(dict(cases())))
