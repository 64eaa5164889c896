"""Train PPO with three seeds, compare it with LQR and SPSA under a payload, and plot their paths.

python examples/experiment.py    # takes a few minutes, and writes the folder `experiment`
"""

from pathlib import Path

import gymnasium as gym
import matplotlib.pyplot as plt
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

import benchmarks
from arm_envs.sb3 import ArmVecEnv

ENV = "Arm2Link-v0"
PAYLOAD = {"payload": 0.5}  # kg. PPO trains with it, and the controllers' model lacks it
MODELS = Path("experiment/ppo")  # a folder of models is one agent, with its training seeds
AGENTS = {"PPO": MODELS, "LQR": "lqr", "SPSA": "spsa"}


def train(seed: int, steps: int) -> None:
    envs = VecNormalize(ArmVecEnv(ENV, 256, disturbances=PAYLOAD), gamma=0.9)
    options: dict = {"n_steps": 16, "batch_size": 512, "n_epochs": 4, "gamma": 0.9, "device": "cpu"}
    model = PPO("MlpPolicy", envs, lambda remaining: 3e-3 * max(remaining, 0), seed=seed, **options)
    model.learn(steps).save(MODELS / f"seed{seed}.zip")
    envs.save(f"{MODELS}/seed{seed}_vecnormalize.pkl")


def main(steps: int = 1_500_000, episodes: int = 200) -> None:
    MODELS.mkdir(parents=True, exist_ok=True)
    for seed in range(3):
        train(seed, steps)
    for result in benchmarks.evaluate(
        AGENTS, ENV, disturbances=PAYLOAD, episodes=episodes, out="experiment"
    ):
        spread = f" ± {result['success_std']:.1%}" if result["seeds"] else ""
        print(f"{result['agent']}: {result['success_rate']:.1%}{spread}")

    env = gym.make(ENV, disturbances=PAYLOAD)
    figure, (paths, distances) = plt.subplots(1, 2, figsize=(8, 3.5), layout="constrained")
    for name, agent in AGENTS.items():
        episode = benchmarks.play(agent, env, seed=0)
        paths.plot(*episode.hand.T, label=name)
        distances.semilogy(episode.time, 1000 * episode.info["distance"])
    paths.set(xlabel="x, m", ylabel="y, m", aspect="equal")
    distances.set(xlabel="time, s", ylabel="distance from the target, mm")
    paths.legend()
    figure.savefig("experiment/trajectories.pdf")


if __name__ == "__main__":
    main()
