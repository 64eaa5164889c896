"""The policy that `--agent` names as an ONNX model, or the reason why it cannot be exported."""

import json
import math

import numpy as np
import onnx
from onnx import helper

import arm_envs
from agents.environment import require_action
from agents.learned import history, outputs
from agents.learned.features import replaced_part
from agents.learned.policy import Policy
from agents.learned.policy_file import PolicyFile
from agents.specs import NamedAgent
from arm_envs.mechanics import servo
from arm_envs.registration import GOAL_ENVS
from arm_envs.task.definition import TaskDefinition
from benchmarks.common.tasks import TaskSetup
from benchmarks.export import features
from benchmarks.export.graph import Tensor, add_input, add_output, join

FORMAT = 1
_OPSET = 17
_UNITS = {"q": "rad", "dq": "rad/s", "rotation": "rad", "target": "m", "error": "m", "hand": "m"}
_ACTION_UNITS = {"torque": "N·m", "position": "rad", "velocity": "rad/s", "hand": "m/s, then rad/s"}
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


def choose_policy(named: NamedAgent, task: TaskSetup, training_seed: int | None) -> PolicyFile:
    name = named.name
    if replaced_part(task.definition.layout) in ("path", "circles"):
        raise ValueError(
            f"{task.title} cannot be exported: the features of paths and obstacles have no ONNX "
            "form. Policies for reaching, for poses and for a task of your own have"
        )
    if task.env in GOAL_ENVS:
        raise ValueError(
            f"{task.env} observes a dictionary, and a model takes one array: export the policy for "
            f"{GOAL_ENVS[task.env]}"
        )
    env = task.make()
    agent = named.entry(env, training_seed).build(env)
    if not isinstance(agent, Policy):
        raise ValueError(
            f"{name} cannot be exported: give a folder that `arm-bench train` wrote, or a shipped "
            "policy such as apg. A controller, a shield or an SB3 zip has no ONNX form"
        )
    policy = agent.file
    if not policy.is_for(task.definition):
        raise ValueError(f"{name} was trained on the task {policy.task}: give that task's --env")
    require_action(name, policy.action, task.definition)
    return policy


def onnx_model(policy: PolicyFile, task: TaskDefinition) -> onnx.ModelProto:
    graph = onnx.GraphProto(name="policy")
    n = task.action_size
    observation = add_input(graph, "observation", task.layout.size)
    inputs = features.inputs(policy.trained_on, observation) if policy.features else observation
    if policy.history:
        start, size = history.frame_span(task.layout)
        seen = observation[start : start + size]
        length = policy.history * (size + n)
        given = add_input(graph, "history", length + 1)  # its last number is 0 until it is filled
        first = join([seen, seen[0] * np.zeros(n)] * policy.history)
        past = (given[length] < 0.5).where(first, given[:length])
        inputs = join([inputs, past])
    action = _as_action(policy, task, observation, _network(policy, inputs))
    add_output(graph, "action", n, action)
    if policy.history:
        frames = join([seen, action, past])[:length]
        add_output(graph, "next_history", length + 1, join([frames, 0.0 * seen[0] + 1.0]))
    model = helper.make_model_gen_version(  # the oldest version of the file that has this opset
        graph,
        opset_imports=[helper.make_opsetid("", _OPSET)],
        producer_name="arm-envs",
        producer_version=arm_envs.__version__,
    )
    helper.set_model_props(model, _metadata(policy, task))
    onnx.checker.check_model(model, full_check=True)
    return model


def _network(policy: PolicyFile, inputs: Tensor) -> Tensor:
    values = ((inputs - policy.mean) / policy.std).clip(-policy.clip, policy.clip)
    for layer, (weight, bias) in enumerate(zip(policy.weights, policy.biases, strict=True)):
        if layer and policy.activation == "silu":
            values *= values.apply("Sigmoid")
        elif layer:
            values = values.apply(policy.activation.title())
        values = values.apply("Gemm", weight, bias, transB=1)
    return values.apply("Tanh") if policy.output == "tanh" else values.clip(-1, 1)


def _as_action(
    policy: PolicyFile, task: TaskDefinition, observation: Tensor, output: Tensor
) -> Tensor:
    """As `outputs.to_action`."""
    if (settings := outputs.settings_for(task, policy.dt, policy.trained_on)) is None:
        return output
    gains = settings[0]["servo"]
    offset = features.angles(task, observation) - gains["middle"]
    if "q" not in task.layout:
        offset -= math.tau * (offset / math.tau).apply("Round")
    longest = np.where(gains["endless"], servo.LONGEST_LEAD, np.inf)
    offset += (output * settings[0]["strides"]).apply("Min", longest).apply("Max", -longest)
    offset -= math.tau * gains["endless"] * (offset / math.tau).apply("Round")
    return (offset / gains["radius"]).clip(-1, 1)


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
    low, high = task.action_ends
    values = {
        "format": FORMAT,
        "task": task.name,
        "observation": parts,
        "joints": task.arm.joint_names,
        "dt": policy.dt,
        "action": task.action,
        "action_unit": _ACTION_UNITS[task.action],
        "action_low": low.tolist(),
        "action_high": high.tolist(),
        "arm": task.arm.to_dict(),
        "training": {name: policy.training.get(name) for name in ("name", "seed", "steps")},
    }
    return {name: json.dumps(value, ensure_ascii=False) for name, value in values.items()}
