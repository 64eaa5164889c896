"""Agents by name."""

import os
import warnings
from pathlib import Path
from typing import Any

import agents
from agents.base import Agent
from agents.environment import model_of
from agents.learned.policy import Policy
from agents.learned.policy_file import DESCRIPTION, PolicyFile, read_policy
from arm_envs import checks
from arm_envs.task.definition import TaskDefinition

SHIPPED = Path(__file__).parent / "learned" / "shipped"
CONTROLLERS = {name.lower(): name for name in agents._CONTROLLERS}
# PID is PD with other defaults, for flawed arms. So it has a name, but joins no list by itself.
NAMED = CONTROLLERS | {"pid": "PID"}

# A policy folder lies this deep at most in what `arm-bench train` writes: ALGO/ENV/seedN.
_DEPTHS = ("", "*/", "*/*/", "*/*/*/")


class UnfitError(ValueError):
    """The agent was made for another arm or task."""


def load(name: str | os.PathLike[str], env: Any, seed: int | None = None, **options: Any) -> Agent:
    """An agent for an environment or an arm.

    Args:
        name: a shipped policy ("ppo", "sac", "td3", "ppo-robust", "ppo-hardware", "apg"), a folder
            that `arm-bench train` wrote, or a controller, such as "pd" or "mppi".
        env: an environment or an arm. A policy is refused on any arm or dt but its own, and warns
            if its arm has only gained speed limits. One that only reaches plays the other tasks
            blind to the path ahead and to the circles.
        seed: which training run of a policy to take, by default the first; or the
            seed of a controller that perturbs at random.
        options: a controller's options.
    """
    if name in NAMED:
        controller = controller_class(str(name))
        if seed and hasattr(controller.Options, "seed"):
            options["seed"] = seed
        return controller(env, **options)  # type: ignore[no-any-return]
    checks.known("policy option", options, ())
    _, dt, _, task = model_of(env)
    runs = find_policies(name, task, dt)
    seed = min(runs) if seed is None else seed
    return Policy(runs[checks.choice(f"seed of {name}", seed, runs)], task)


def controller_class(name: str) -> Any:
    return getattr(agents, NAMED[checks.choice("controller", name, NAMED)])


def shipped_names() -> list[str]:
    return sorted(folder.name for folder in SHIPPED.iterdir() if folder.is_dir())


def find_policies(
    name: str | os.PathLike[str], task: TaskDefinition, dt: float
) -> dict[int, PolicyFile]:
    """By seed, the policies for this arm that are shipped as `name` or lie in the folder `name`.

    Where none was trained on the task, those that reach stand in, if it has a target.
    """
    folder = SHIPPED / name if name in shipped_names() else Path(name)
    if not folder.is_dir():
        checks.choice("agent", str(name), [*NAMED, *shipped_names()])
    paths = sorted(path for depth in _DEPTHS for path in folder.glob(depth + DESCRIPTION))
    if not paths:
        raise ValueError(f"{folder} holds no {DESCRIPTION}: give a folder that `train` wrote")
    policies = [read_policy(path.parent) for path in paths]
    fitting = [
        policy
        for policy in policies
        if policy.arm.describes(task.arm, policy.action) and policy.dt == dt
    ]
    if fitting and all(policy.action != task.action for policy in fitting):
        raise UnfitError(
            f'{name} was trained for action="{fitting[0].action}", and this environment has '
            f'action="{task.action}". Give that action, on the command line as --action '
            f"{fitting[0].action}, or train a policy with `arm-bench train --action {task.action}`"
        )
    fitting = [policy for policy in fitting if policy.action == task.action]
    own = [policy for policy in fitting if policy.is_for(task)]
    reaching = [policy for policy in fitting if policy.task == "reach" and "target" in task.layout]
    if fitting and not (own or reaching):
        trained_on = ", ".join(dict.fromkeys(policy.task for policy in fitting))
        raise UnfitError(
            f"{name} was trained on the task {trained_on}, and the task {task.name} is another, or "
            "has changed since. Choose the task that it was trained on, or train a new policy"
        )
    fitting = own or reaching
    if not fitting:
        envs = ", ".join(dict.fromkeys(str(policy.training.get("env")) for policy in policies))
        raise UnfitError(
            f"{name} was not trained for this arm, dt and task, but on {envs}. To train a policy, "
            "give `arm-bench train` this --env or --arm, and then use the folder that it writes"
        )
    if fitting[0].arm.has_speed_limit != task.arm.has_speed_limit:
        warnings.warn(f"{name} was trained without this arm's speed limits and home", stacklevel=3)
    runs = {policy.training["seed"]: policy for policy in fitting}
    if len(runs) < len(fitting) or len({policy.training.get("name") for policy in fitting}) > 1:
        raise ValueError(f"{folder} holds more than one training: give one of its subfolders")
    return dict(sorted(runs.items()))
