"""A policy as an ONNX model: all that `Policy.predict` does, and what its numbers mean."""

import json
import math
from typing import Any

import numpy as np

import arm_envs
from agents.learned import history, outputs
from agents.learned.policy_file import PolicyFile
from arm_envs.mechanics import servo
from arm_envs.task.definition import TaskDefinition
from benchmarks.export import features
from benchmarks.export.graph import Graph, Tensor, join, where

FORMAT = 1
_UNITS = {
    "q": "rad",
    "dq": "rad/s",
    "rotation": "rad",
    **dict.fromkeys(("target", "error", "hand"), "m"),
}
_MEANINGS = {
    "cos": "the cosines of the joints' angles",
    "sin": "their sines",
    "q": "the joints' angles",
    "dq": "the joints' speeds",
    "target": "the target, in the world's frame",
    "error": "the target minus the hand's position",
    "orientation": "the target's quaternion (w, x, y, z)",
    "rotation": "the rotation vector from the hand to the target, in the world's frame",
    "hand": "the hand's position",
    "goal": "the task's goal",
    "time": "the step, as a share of the episode",
    "custom": "what the task's own function observes",
}


def onnx_model(policy: PolicyFile, task: TaskDefinition) -> Any:
    graph, n = Graph(), task.arm.n_links
    observation = graph.input("observation", task.layout.size)
    inputs = features.inputs(task, observation, policy.dt) if policy.features else observation
    if policy.history:
        start, size = history.frame_span(task.layout)
        seen, length = observation[start : start + size], policy.history * (size + n)
        given = graph.input("history", length + 1)  # the last number is 0 until it is filled in
        first = join([seen, seen[0] * np.zeros(n)] * policy.history)
        past = where(given[length] < 0.5, first, given[:length])
        inputs = join([inputs, past])
    action = _as_action(task, policy.dt, observation, _network(policy, inputs))
    graph.output("action", n, action)
    if policy.history:
        frames = join([seen, action, past])[:length]
        graph.output("next_history", length + 1, join([frames, 0.0 * seen[0] + 1.0]))
    producer = {"producer_name": "arm-envs", "producer_version": arm_envs.__version__}
    return graph.model(_metadata(policy, task), **producer)


def _network(policy: PolicyFile, inputs: Tensor) -> Tensor:
    values = ((inputs - policy.mean.astype(float)) / policy.std.astype(float)).clip(policy.clip)
    for layer, (weight, bias) in enumerate(zip(policy.weights, policy.biases, strict=True)):
        if layer and policy.activation == "silu":
            values = values * values.apply("Sigmoid")
        elif layer:
            values = values.apply(policy.activation.title())
        values = values.apply("Gemm", weight.astype(float), bias.astype(float), transB=1)
    return values.apply("Tanh") if policy.output == "tanh" else values.clip(1.0)


def _as_action(task: TaskDefinition, dt: float, observation: Tensor, output: Tensor) -> Tensor:
    """As `outputs.to_action`."""
    if (settings := outputs.settings_for(task, dt)) is None:
        return output
    offset = features.angles(task, observation) - settings[0]["middle"]
    if "q" not in task.layout:
        offset = offset - math.tau * (offset / math.tau).apply("Round")
    endless = settings[0]["endless"]
    longest = np.where(endless, servo.LONGEST_LEAD, np.inf)
    offset = offset + (output * settings[0]["strides"]).apply("Min", longest).apply("Max", -longest)
    offset = offset - math.tau * endless * (offset / math.tau).apply("Round")
    return (offset / settings[0]["radius"]).clip(1.0)  # type: ignore[no-any-return]


def _metadata(policy: PolicyFile, task: TaskDefinition) -> dict[str, str]:
    """Each value is JSON."""
    parts = [
        {
            "name": name,
            "start": task.layout[name].start,
            "stop": task.layout[name].stop,
            "unit": _UNITS.get(name, ""),
            "meaning": _MEANINGS[name],
        }
        for name in task.layout.parts
    ]
    low, high = (
        servo.commands(task, np.full(task.arm.n_links, end)).tolist() for end in (-1.0, 1.0)
    )
    values = {
        "format": FORMAT,
        "task": task.name,
        "observation": parts,
        "joints": task.arm.joint_names,
        "dt": policy.dt,
        "action": task.action,
        "action_unit": "rad" if task.action == "position" else "N·m",
        "action_low": low,
        "action_high": high,
        "arm": task.arm.to_dict(),
        "training": {name: policy.training.get(name) for name in ("name", "seed", "steps")},
    }
    return {name: json.dumps(value, ensure_ascii=False) for name, value in values.items()}
