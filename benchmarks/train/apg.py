"""Analytic policy gradients: backpropagate a cost through short rollouts of the physics.

This is model-based: it needs the arm's equations, where the other learners need only its steps. An
environment runs alongside. It draws the episodes, gives the observations, and says when they end.
"""

import io
import math
from collections.abc import Callable, Iterable
from typing import cast

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor

from agents.learned.policy_file import PolicyFile
from arm_envs.envs.vector import ReachVectorEnv
from arm_envs.task.start_poses import start_range
from benchmarks.common.tasks import TRAINING_SEED, TaskSetup
from benchmarks.train.checkpoint import NETWORK, Checkpoint
from benchmarks.train.learning import ACTIVATIONS, policy_file
from benchmarks.train.objectives import ResidualObjective, TargetObjective
from benchmarks.train.recipes import APG
from benchmarks.train.step_gradient import DifferentiableStep, VelocityStep
from benchmarks.train.violations import overspeed_cost, touch_cost

_UNCLIPPED = 1e6
_SAMPLE_ROLLOUTS = 10  # the fewest from which the inputs' mean and spread are measured
_MIN_STD = 1e-6
_MOMENTUM = 0.9
# Five Newton-Schulz iterations with these coefficients take each singular value to about 1.
_COEFFICIENTS = (3.4445, -4.775, 2.0315)
_ADAM_UPDATE_RMS = 0.2  # updates are scaled to this, so that Adam's learning rate serves both


class Learner:
    """One segment's network, optimisers and arms."""

    def __init__(self, run: Checkpoint, task: TaskSetup, stop: int, seed: int) -> None:
        self.recipe = cast(APG, run.recipe)
        self.task = task
        self.steps = run.steps
        self.stop = stop
        n = task.definition.action_size
        self.random = np.random.default_rng(seed)
        options = {"max_episode_steps": -1, "num_threads": 1, **task.options}
        self.env = cast(ReachVectorEnv, gym.make_vec(task.env, self.recipe.envs, **options))
        self.env.reset(seed=TRAINING_SEED + seed * self.recipe.envs)
        self.ended = np.zeros(self.recipe.envs, bool)
        self.objective = (
            ResidualObjective(task.definition)
            if task.definition.cost
            else TargetObjective(task.definition, task.dt, self.recipe)
        )
        self.input_size = self.objective.input_size
        step = VelocityStep if task.definition.takes_velocities else DifferentiableStep
        self.step = step(self.env)

        torch.manual_seed(seed)
        sizes = [self.input_size, *self.recipe.layers, n]
        self.layers = torch.nn.ModuleList(map(torch.nn.Linear, sizes, sizes[1:]))
        self.activation = ACTIVATIONS[self.recipe.activation]()
        hidden = [layer.weight for layer in self.layers[:-1]]
        rest = [self.layers[-1].weight, *(layer.bias for layer in self.layers)]
        self.optimizers = [Muon(hidden), torch.optim.Adam(rest, fused=True)]
        if run.files:
            saved = torch.load(io.BytesIO(run.files[NETWORK]), weights_only=True)
            self.mean = saved["mean"]
            self.std = saved["std"]
            for part, state in zip([self.layers, *self.optimizers], saved["parts"], strict=True):
                part.load_state_dict(state)
        else:
            self.mean, self.std = self._statistics()
            self.layers[-1].weight.data *= 0.1

    def learn(self) -> int:
        """Returns the run's steps so far."""
        recipe = self.recipe
        while self.steps < self.stop:
            progress = min(self.steps, recipe.steps)
            rate = recipe.learning_rate * (1 + math.cos(math.pi * progress / recipe.steps)) / 2
            self.layers.zero_grad()
            self._reset(self.random.random(recipe.envs) < recipe.reset_share)
            outputs, actions, active, states = self._roll_out(self._act)
            loss = self.objective.loss(self.env, outputs, actions, active)
            loss = loss + (self._violations(*states.chunk(2, -1)) * active).mean()
            loss.backward()
            torch.nn.utils.clip_grad_norm_(self.layers.parameters(), 1.0, foreach=True)
            for optimizer in self.optimizers:
                optimizer.param_groups[0]["lr"] = rate
                optimizer.step()
            self.steps += active.numel()
        return self.steps

    def _violations(self, q: Tensor, dq: Tensor) -> Tensor | float:
        arm = self.task.arm
        cost: Tensor | float = 0.0
        if self.recipe.overspeed_weight:
            cost += self.recipe.overspeed_weight * overspeed_cost(arm, q, dq)
        if arm.is_spatial:
            cost += self.recipe.touch_weight * touch_cost(self.task.definition, q)
        return cost

    def _reset(self, chosen: np.ndarray) -> None:
        """Start new episodes in these rows, and in those that have ended.

        The recipe may move some to a random pose, since a tracking episode always starts on its
        path, and a policy would never learn to return to it.
        """
        chosen, self.ended = chosen | self.ended, np.zeros_like(chosen)
        self.env.reset(options={"reset_mask": chosen})
        moved = self.random.random(len(chosen)) < self.recipe.random_pose_share
        (rows,) = (chosen & moved).nonzero()
        if len(rows):
            low, high = start_range(self.task.arm)
            self.env.simulation.put(
                "q", rows, self.random.uniform(low, high, (len(rows), len(low)))
            )

    def _act(self, outputs: Tensor) -> Tensor:
        values = (outputs[:, : self.input_size] - self.mean) / self.std
        *hidden, last = self.layers
        for layer in hidden:
            values = self.activation(layer(values))
        return torch.tanh(last(values))

    def _roll_out(self, act: Callable[[Tensor], Tensor]) -> tuple[Tensor, ...]:
        """The objective's outputs after each step, the actions, whether it was active, and (q, q̇).

        Each has the shape (steps, envs, ...). A step is active unless its episode had ended before.
        """
        env = self.env
        objective = self.objective
        steps: list[tuple[Tensor, ...]] = []
        x = torch.tensor(np.hstack([env.q, env.dq]), dtype=torch.float32)
        u = torch.zeros(env.q.shape)
        observations = env.observe()
        outputs = objective.outputs(env, observations, np.zeros_like(self.ended), x, u, u)[1]
        while len(steps) < self.recipe.window and (active := ~self.ended).any():
            action = act(outputs)
            last_u = u
            (observations, _, terminated, truncated, _), x, u = self.step(observations, x, action)
            x, outputs = objective.outputs(env, observations, active, x, u, last_u)
            self.ended |= terminated | truncated
            steps.append((outputs, action, torch.from_numpy(active), x))
        return tuple(map(torch.stack, zip(*steps, strict=True)))

    def _statistics(self) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation of the inputs under random actions."""
        recipe = self.recipe
        samples = []
        episode_rollouts = -(-self.task.steps // recipe.window) if recipe.whole_episodes else 0
        for _ in range(max(_SAMPLE_ROLLOUTS, episode_rollouts)):
            self._reset(np.full(recipe.envs, not recipe.whole_episodes))
            push = 2 * torch.rand(self.env.action_space.shape) - 1
            outputs, _, active, _ = self._roll_out(lambda _, push=push: 0.7 * push)  # type: ignore[misc]
            samples.append(outputs[active])
        self._reset(np.ones(recipe.envs, bool))
        std, mean = torch.std_mean(torch.cat(samples)[:, : self.input_size], 0)
        # An input that was constant here may vary later, so it must not be magnified.
        return mean, torch.where(std > _MIN_STD, std + _MIN_STD, 1.0)

    def policy(self, run: Checkpoint) -> PolicyFile:
        mean = self.mean.numpy()
        std = self.std.numpy()
        return policy_file(run, self.task, self.layers, "tanh", mean, std, _UNCLIPPED)

    def files(self, finished: bool) -> tuple[dict[str, bytes], dict[str, bytes]]:
        """The files for users, and the files that only a checkpoint needs."""
        parts = [part.state_dict() for part in (self.layers, *self.optimizers)]
        torch.save({"mean": self.mean, "std": self.std, "parts": parts}, buffer := io.BytesIO())
        return {}, {NETWORK: buffer.getvalue()}


class Muon(torch.optim.Optimizer):  # type: ignore[misc]
    """Nesterov momentum for matrices, with each update about orthogonal (Jordan et al., 2024).

    `torch.optim.Muon` multiplies in bfloat16, which most CPUs emulate. On those, `apg` would take
    1.5 times as long with it. This one works in the weights' own precision.
    """

    def __init__(self, matrices: Iterable[Tensor]) -> None:
        super().__init__(matrices, {"lr": 0.0})

    def step(self) -> None:
        (group,) = self.param_groups
        for weight in group["params"]:
            # Checkpoints hold it under this name.
            average = self.state[weight].setdefault("momentum_buffer", torch.zeros_like(weight))
            average.lerp_(weight.grad, 1 - _MOMENTUM)
            size = group["lr"] * _ADAM_UPDATE_RMS * max(weight.shape) ** 0.5
            weight.data -= size * _orthogonalized(weight.grad.lerp(average, _MOMENTUM))


def _orthogonalized(matrix: Tensor) -> Tensor:
    if len(matrix) > len(matrix.T):
        return _orthogonalized(matrix.T).T  # so that `square` is the smaller product
    linear, cubic, quintic = _COEFFICIENTS
    matrix = matrix / (matrix.norm() + 1e-7)
    for _ in range(5):
        square = matrix @ matrix.T
        matrix = linear * matrix + (cubic * square + quintic * square @ square) @ matrix
    return matrix
