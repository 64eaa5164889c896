"""The policy that `--agent` names, or the reason why it cannot be exported."""

from pathlib import Path

from agents import loading
from agents.learned import features
from agents.learned.policy_file import ARRAYS, DESCRIPTION, PolicyFile
from arm_envs import checks
from arm_envs.registration import GOAL_ENVS
from benchmarks.common.tasks import TaskSetup


def choose_policy(name: str, task: TaskSetup, training_seed: int | None) -> PolicyFile:
    path = Path(name)
    source = str(path.parent.absolute()) if path.name in (DESCRIPTION, ARRAYS) else name
    if source not in loading.shipped_names() and not Path(source).is_dir():
        raise ValueError(_why_no_policy(name))
    if features.replaced_part(task.definition.layout) in ("path", "circles"):
        raise ValueError(
            f"{task.title} cannot be exported: the features of paths and obstacles have no ONNX "
            "form. Policies for reaching, for poses and for a task of your own have"
        )
    if task.env in GOAL_ENVS:
        raise ValueError(
            f"{task.env} observes a dictionary, and a model takes one array: export the policy for "
            f"{GOAL_ENVS[task.env]}"
        )
    runs = loading.find_policies(source, task.definition, task.dt)
    seed = min(runs) if training_seed is None else training_seed
    policy = runs[checks.choice("training seed", seed, runs)]
    if not policy.is_for(task.definition):
        raise ValueError(f"{name} was trained on the task {policy.task}: give that task's --env")
    return policy


def _why_no_policy(name: str) -> str:
    if name.partition(":")[0] in loading.NAMED:
        return f"{name} is a controller, which is no network: only a policy can be exported"
    if name.endswith("shield"):
        return "A shield simulates the arm, so it cannot be exported: give the policy without it"
    if name.lower().endswith(".zip"):
        return f"{name} is an SB3 model: give the folder that `arm-bench train` wrote instead"
    shipped = ", ".join(loading.shipped_names())
    return f"{name} is no folder, and none of the shipped policies {shipped}"
