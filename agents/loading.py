"""The controllers by name, and the policies that are shipped or lie in a folder."""

import warnings
from pathlib import Path
from typing import Any

import agents
from agents.environment import UnfitError, require_action
from agents.learned.policy_file import DESCRIPTION, PolicyFile, read_policy
from arm_envs import checks
from arm_envs.task.definition import TaskDefinition

SHIPPED = Path(__file__).parent / "learned" / "shipped"
CONTROLLERS = {name.lower(): name for name in agents.CONTROLLER_MODULES}
# PID is PD with other defaults, for flawed arms. So it has a name, but joins no list by itself.
NAMED = CONTROLLERS | {"pid": "PID"}

# A policy folder lies this deep at most in what `arm-bench train` writes: ALGO/ENV/seedN.
_DEPTHS = ("", "*/", "*/*/", "*/*/*/")


def controller_class(name: str) -> Any:
    return getattr(agents, NAMED[checks.choice("controller", name, NAMED)])


def shipped_names() -> list[str]:
    return sorted(folder.name for folder in SHIPPED.iterdir() if folder.is_dir())


def policy_files(folder: Path) -> list[Path]:
    return sorted(path for depth in _DEPTHS for path in folder.glob(depth + DESCRIPTION))


def find_policies(name: str, task: TaskDefinition, dt: float) -> dict[int, PolicyFile]:
    """By seed, the policies for this arm that are shipped as `name` or lie in the folder `name`.

    Where none was trained on the task, those that reach stand in, if it has a target.
    """
    folder = SHIPPED / name if name in shipped_names() else Path(name)
    if not (paths := policy_files(folder)):
        raise ValueError(f"{folder} holds no {DESCRIPTION} that `train` wrote, and no SB3 zip")
    fitting = fitting_policies(name, [read_policy(path.parent) for path in paths], task, dt)
    runs = {policy.training["seed"]: policy for policy in fitting}
    if len(runs) < len(fitting) or len({policy.training.get("name") for policy in fitting}) > 1:
        raise ValueError(f"{folder} holds more than one training: give one of its subfolders")
    return dict(sorted(runs.items()))


def fitting_policies(
    name: str, policies: list[PolicyFile], task: TaskDefinition, dt: float
) -> list[PolicyFile]:
    """Those that can play the task. If there is none, the error says why."""
    for_task = [
        policy
        for policy in policies
        if policy.is_for(task) or (policy.task == "reach" and "target" in task.layout)
    ]
    if not for_task:
        tasks = ", ".join(dict.fromkeys(policy.task for policy in policies))
        flag = f"--task {tasks}" if ":" in tasks else "the task that it was trained on"
        raise UnfitError(
            f"{name} was trained on the task {tasks}, and the task {task.name} observes "
            f"something else. Train a new policy, or give {flag}"
        )
    for_arm = [
        policy for policy in for_task if policy.trained_on.reads_like(task) and policy.dt == dt
    ]
    if not for_arm:
        envs = ", ".join(dict.fromkeys(str(policy.training.get("env")) for policy in policies))
        dts = " or ".join(dict.fromkeys(repr(policy.dt) for policy in policies))
        raise UnfitError(
            f"{name} was not trained for this arm and dt, but on {envs} with dt={dts}. With other "
            "links, another dt or another range of actions, its numbers mean something else. Run "
            "`arm-bench train` with this --env or --arm and this --dt. A stock arm may have "
            f"changed since: a policy's own is `arm` in its {DESCRIPTION}"
        )
    fitting = [policy for policy in for_arm if policy.can_give(task.action)]
    if not fitting:
        require_action(name, for_arm[0].action, task)

    def misfit(policy: PolicyFile) -> tuple[bool, int, bool]:
        return not policy.is_for(task), len(policy.differences(task)), policy.action != task.action

    least = min(map(misfit, fitting))
    fitting = [policy for policy in fitting if misfit(policy) == least]
    for difference in fitting[0].differences(task):
        warnings.warn(f"{name} was {difference}", stacklevel=1)
    return fitting
