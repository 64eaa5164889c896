"""Analytic policy gradients: backpropagate a cost through short rollouts of the physics.

This is model-based: it needs the arm's equations, where the other learners need only its steps. An
environment runs alongside, for the task's starts, targets and circles.
"""

import io
import math
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
import torch

from agents.learned import features
from agents.learned.policy_file import PolicyFile
from agents.model_based.scales import scales_of
from arm_envs.registration import DT
from arm_envs.task.start_poses import start_range
from arm_envs.torch import step
from benchmarks.common.scoring.divergence import step_and_halt_diverged
from benchmarks.common.tasks.task import TRAINING_SEED, TaskSetup
from benchmarks.train.checkpoint import NETWORK, Checkpoint
from benchmarks.train.export import ACTIVATIONS, policy_file
from benchmarks.train.muon import Muon
from benchmarks.train.senses import Sense

_UNCLIPPED = 1e6


class Learner:
    """One segment's network, optimisers and arms."""

    def __init__(self, run: Checkpoint, task: TaskSetup, stop: int, seed: int) -> None:
        self.recipe: Any = run.recipe
        self.task, self.steps, self.stop, n = task, run.steps, stop, task.arm.n_links
        self.random, self.substeps = np.random.default_rng(seed), task.options["substeps"]
        self.env: Any = gym.make_vec(
            task.env, self.recipe.envs, max_episode_steps=-1, num_threads=1, **task.options
        )
        self.env.reset(seed=TRAINING_SEED + seed * self.recipe.envs)
        self.sight, self.inputs = (
            features.sight(task.definition, DT),
            features.input_size(task.definition.layout, True),
        )
        self.sensed_size = self.inputs + 3 * n * (task.kind == "obstacles")
        self.limits = torch.tensor(task.arm.max_torque, dtype=torch.float32)

        torch.manual_seed(seed)
        sizes = [self.inputs, *self.recipe.layers, n]
        self.layers = torch.nn.ModuleList(map(torch.nn.Linear, sizes, sizes[1:]))
        self.activation = ACTIVATIONS[self.recipe.activation]()
        hidden = [layer.weight for layer in self.layers[:-1]]
        rest = [self.layers[-1].weight, *(layer.bias for layer in self.layers)]
        self.optimizers = [Muon(hidden), torch.optim.Adam(rest, fused=True)]
        if run.files:
            saved = torch.load(io.BytesIO(run.files[NETWORK]), weights_only=True)
            self.mean, self.std = saved["mean"], saved["std"]
            for part, state in zip([self.layers, *self.optimizers], saved["parts"], strict=True):
                part.load_state_dict(state)
        else:
            self.mean, self.std = self._statistics()
            self.layers[-1].weight.data *= 0.1

    def learn(self) -> int:
        """Returns the run's steps so far."""
        recipe = self.recipe
        while self.steps < self.stop:
            rate = recipe.learning_rate * (1 + math.cos(math.pi * self.steps / recipe.steps)) / 2
            self.layers.zero_grad()
            self._renew(self.random.random(recipe.envs) < recipe.renewal)
            self._cost(*self._roll_out(self._act)).backward()
            torch.nn.utils.clip_grad_norm_(self.layers.parameters(), 1.0, foreach=True)
            for optimizer in self.optimizers:
                optimizer.param_groups[0]["lr"] = rate
                optimizer.step()
            self.steps += recipe.envs * recipe.window
        return self.steps

    def _renew(self, chosen: np.ndarray) -> None:
        """Start new episodes. Some start anywhere, since a path's own start is never off it."""
        self.env.reset(options={"reset_mask": chosen})
        (rows,) = (chosen & (self.random.random(len(chosen)) < self.recipe.astray)).nonzero()
        if len(rows):
            low, high = start_range(self.task.arm)
            self.env._simulation.put(
                "q", rows, self.random.uniform(low, high, (len(rows), len(low)))
            )

    def _act(self, inputs: Any) -> Any:
        values = (inputs[:, : self.inputs] - self.mean) / self.std
        *hidden, last = self.layers
        for layer in hidden:
            values = self.activation(layer(values))
        return torch.tanh(last(values))

    def _roll_out(self, act: Callable[[Any], Any]) -> tuple[Any, Any]:
        """What was sensed after each step, and the actions, (window, envs, ...)."""
        env, sensed, actions = self.env, [], []
        q, dq = (torch.tensor(each, dtype=torch.float32) for each in (env.q, env.dq))
        inputs = Sense.apply(q, dq, self.sight, env.observe(), self.sensed_size)[2]
        for _ in range(self.recipe.window):
            actions.append(action := act(inputs))
            (observations, *_), halted = step_and_halt_diverged(
                env.step, env, action.numpy(force=True)
            )
            if halted:
                moving = torch.ones(len(q), 1).index_fill(0, torch.tensor(halted), 0.0)
                dq, action = dq * moving, action * moving
            q, dq = step(self.task.arm, q, dq, action * self.limits, DT, self.substeps)
            # In float32 these would drift from the environment's, far enough in a spin to diverge.
            q.data, dq.data = (torch.tensor(each, dtype=q.dtype) for each in (env.q, env.dq))
            q, dq, inputs = Sense.apply(q, dq, self.sight, observations, self.sensed_size)
            sensed.append(inputs)
        return torch.stack(sensed), torch.stack(actions)

    def _cost(self, sensed: Any, actions: Any) -> Any:
        recipe, arm, n = self.recipe, self.task.arm, self.task.arm.n_links
        error = sensed[..., 3 * n + 2 : 3 * n + 4] / arm.reach
        distance = (error.square().sum(-1) + recipe.smoothing**2).sqrt()
        speed = (sensed[..., 2 * n : 3 * n] / scales_of(arm, DT).pace).square().sum(-1)
        chatter = actions.diff(dim=0, prepend=actions[:1]).square().sum(-1)
        unrest = recipe.speed_weight * speed + recipe.chatter_weight * chatter
        inside = (recipe.margin - sensed[..., self.inputs :] / arm.reach).relu()
        return (
            distance
            + recipe.log_weight * torch.log1p(distance / recipe.log_radius)
            + unrest * torch.exp(-distance.detach() / recipe.speed_radius)
            + recipe.effort_weight * actions.square().sum(-1)
            + recipe.crowding_weight * inside.square().sum(-1)
        ).mean()

    def _statistics(self) -> tuple[Any, Any]:
        """Of the inputs under random torques, from the task's starts."""
        samples = []
        for _ in range(10):
            self._renew(np.ones(self.recipe.envs, bool))
            push = 2 * torch.rand(self.recipe.envs, len(self.limits)) - 1
            samples.append(self._roll_out(lambda _, push=push: 0.7 * push)[0].flatten(0, 1))  # type: ignore[misc]
        self._renew(np.ones(self.recipe.envs, bool))
        std, mean = torch.std_mean(torch.cat(samples)[:, : self.inputs], 0)
        return mean, std + 1e-6

    def policy(self, run: Checkpoint) -> PolicyFile:
        return policy_file(
            run, self.layers, "tanh", self.mean.numpy(), self.std.numpy(), _UNCLIPPED
        )

    def files(self, finished: bool) -> tuple[dict[str, bytes], dict[str, bytes]]:
        """Those for users, and those that only a checkpoint needs."""
        parts = [part.state_dict() for part in (self.layers, *self.optimizers)]
        torch.save({"mean": self.mean, "std": self.std, "parts": parts}, buffer := io.BytesIO())
        return {}, {NETWORK: buffer.getvalue()}
