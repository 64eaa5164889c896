"""Telling a user which task a policy needs."""

from collections.abc import Sequence

from agents.learned.policy_file import PolicyFile
from agents.loading import UnfitError
from benchmarks.common.tasks import TaskSetup


def require_task(name: str, policies: Sequence[PolicyFile], task: TaskSetup) -> None:
    """Refuse policies that were all trained on users' tasks other than this one."""
    if not policies or not all(policy.task_signature for policy in policies):
        return
    if any(task.definition.matches(each.task, each.task_signature) for each in policies):
        return
    tasks = list(dict.fromkeys(policy.task for policy in policies))
    if task.name in tasks:
        raise UnfitError(
            f"{name} was trained on {task.name}, but with other functions, steps or another arm: "
            "go back to those, or train it again"
        )
    flags = " or ".join(f"--task {each if ':' in each else 'MODULE:NAME'}" for each in tasks)
    raise UnfitError(f"{name} was trained on the task {' and '.join(tasks)}: give {flags}")
