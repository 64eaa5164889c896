"""One segment of training: from a checkpoint to the next.

Each segment starts from saved bytes and a seed of its own, so a run gives the same policy however
often it is interrupted, and on whichever workers it runs.
"""

import dataclasses
import io
import pickle
import time
from typing import Any

import numpy as np
import stable_baselines3 as sb3
import torch
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from agents.learned.policy import Policy
from benchmarks.ground.scoring.episodes import play
from benchmarks.ground.tasks.scenarios import Scenario
from benchmarks.ground.tasks.task import TRAINING_SEED, VALIDATION_SEED, Task
from benchmarks.train import recipes
from benchmarks.train.checkpoint import MODEL, NORMALIZATION, REPLAY, Checkpoint
from benchmarks.train.export import export
from benchmarks.train.wrappers import Staggered, WithFeatures, WithHistory

SEGMENTS = 20
VALIDATION_EPISODES = 500
_ACTIVATIONS = {"relu": torch.nn.ReLU, "tanh": torch.nn.Tanh, "silu": torch.nn.SiLU}


def train_segment(run: Checkpoint) -> tuple[Checkpoint, dict[str, bytes]]:
    """The next checkpoint, and the files that make its model usable."""
    recipe = run.recipe
    task = Task(run.env, run.arm, scenario=Scenario("training", recipe.disturbances))
    segment = run.steps * SEGMENTS // recipe.steps
    stop = -(-(segment + 1) * recipe.steps // SEGMENTS)
    learning_rate = recipe.learning_rate * (1 - (run.steps + stop) / 2 / recipe.steps)
    seed = int(np.random.SeedSequence([run.seed, run.steps]).generate_state(1)[0])

    torch.set_num_threads(1)  # networks this small only lose time to threads
    torch.distributions.Distribution.set_default_validate_args(False)
    started = time.thread_time()
    model = _open_model(run, _make_env(run, task), learning_rate, seed)
    model.set_logger(Logger(None, []))
    model.env.seed(TRAINING_SEED + seed * recipe.envs)
    model.learn(stop - run.steps, reset_num_timesteps=False, log_interval=None)
    seconds = run.seconds + time.thread_time() - started

    run = dataclasses.replace(run, steps=model.num_timesteps, seconds=seconds)
    policy = export(model, run)
    scores = play(task, Policy(policy), VALIDATION_SEED, VALIDATION_EPISODES).scores
    point = {
        "steps": run.steps,
        "seconds": round(seconds, 1),
        "success_rate": float(scores["success"].mean()),
        "return_mean": round(float(scores["return"].mean()), 3),
        "rms_error_mean": float(f"{scores['rms_error'].mean():.4g}"),
        "touch_rate": float(scores["touched"].mean()),
    }
    files = {MODEL: _saved(model.save), NORMALIZATION: pickle.dumps(model.env)}
    keep_replay = isinstance(recipe, recipes.OffPolicy) and not run.finished
    replay = {REPLAY: _saved(model.save_replay_buffer)} if keep_replay else {}
    run = dataclasses.replace(run, curve=[*run.curve, point], files=files | replay)
    policy = dataclasses.replace(policy, training=policy.training | run.describe())
    return run, files | policy.contents()


def _make_env(run: Checkpoint, task: Task) -> VecNormalize:
    recipe = run.recipe
    env: VecEnv = Staggered(
        run.env, recipe.envs, max_episode_steps=recipe.episode_steps, num_threads=1, **task.options
    )
    if task.kind != "reach":
        env = WithFeatures(env, task)
    if recipe.history:
        env = WithHistory(env, recipe.history)
    if not run.files:
        return VecNormalize(env, gamma=recipe.gamma, norm_reward=recipe.algorithm == "PPO")
    normalization: VecNormalize = pickle.loads(run.files[NORMALIZATION])
    normalization.set_venv(env)
    return normalization


def _open_model(run: Checkpoint, env: VecNormalize, learning_rate: float, seed: int) -> Any:
    algorithm = getattr(sb3, run.recipe.algorithm)
    settings = {"learning_rate": learning_rate, "seed": seed, "device": "cpu"}
    if not run.files:
        return algorithm("MlpPolicy", env, **settings, **_arguments(run.recipe, run.arm.n_links))
    model = algorithm.load(io.BytesIO(run.files[MODEL]), env, **settings)
    if REPLAY in run.files:
        model.load_replay_buffer(io.BytesIO(run.files[REPLAY]))
    return model


def _arguments(recipe: recipes.Recipe, joints: int) -> dict[str, Any]:
    """The recipe as SB3's keywords."""
    ours = {field.name for field in dataclasses.fields(recipes.Recipe)} - {"gamma", "batch_size"}
    arguments = {name: value for name, value in vars(recipe).items() if name not in ours}
    network: dict[str, Any] = {
        "net_arch": list(recipe.layers),
        "activation_fn": _ACTIVATIONS[recipe.activation],
        "optimizer_kwargs": {"fused": True},
    }
    if isinstance(recipe, recipes.OnPolicy):
        network["log_std_init"] = arguments.pop("log_std_init")
        network["optimizer_kwargs"]["eps"] = 1e-5  # SB3's own choice, lost by giving any keywords
    if isinstance(recipe, recipes.SAC):
        arguments["target_entropy"] = joints * arguments.pop("target_entropy_per_joint")
    if isinstance(recipe, recipes.TD3):
        spread = np.full(joints, arguments.pop("exploration_noise"))
        arguments["action_noise"] = NormalActionNoise(np.zeros(joints), spread)
    return {**arguments, "policy_kwargs": network}


def _saved(save: Any) -> bytes:
    save(buffer := io.BytesIO())
    return buffer.getvalue()
