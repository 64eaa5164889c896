"""How far an episode of a user's `Task` has got, with what its observation leaves out.

The cost sees the last command, and angles that are not wrapped. So the memory keeps the last step
plus one, which is zero before the first call, then the last angles and the last command.
"""

from typing import Any, NamedTuple

from arm_envs.compiled.angles import wrap
from arm_envs.compiled.jit import Array, Record, Vector, inlined, record
from arm_envs.compiled.lanes import spread
from arm_envs.compiled.small import assign, load, store, zeros_like
from arm_envs.task.definition import TaskDefinition


class Progress(NamedTuple):
    step: int  # steps that will have passed when the command acts
    steps_left: int
    last_u: Vector
    goal: Array


def settings(task: TaskDefinition, start: int) -> tuple[dict[str, Any], int]:
    """The part of a controller's settings that this needs, and where its memory ends."""
    if "time" not in task.layout:
        return {}, start
    last_u = start + 1 + task.arm.n_links
    fields = record(steps=task.steps, start=start, last_u=last_u)
    return {"episode": fields[0]}, last_u + task.arm.n_links


@inlined
def resume(
    episode: Record | None, layout: Record, observation: Array, memory: Array, q: Vector
) -> None:
    """Put q on the turn of the last angles. At step 0, forget the episode before."""
    if episode is not None:
        for i in range(0 if observation[layout.time.start] else len(memory)):
            memory[i] = 0.0
        if memory[episode.start]:
            last_q = load(memory, episode.start + 1, q)
            assign(q, last_q + wrap(q - last_q))
        memory[episode.start] = 1.0 + _step(episode, layout, observation, 0.0)
        store(memory, episode.start + 1, q)


@inlined
def read(
    episode: Record | None,
    layout: Record,
    observation: Array,
    memory: Array,
    q: Vector,
    late: float,
) -> Progress | None:
    if episode is None:
        return None
    step = _step(episode, layout, observation, late)
    goal = observation[layout.goal.start : layout.goal.stop]
    return Progress(step, episode.steps - step, load(memory, episode.last_u, q), goal)


@inlined
def _step(episode: Record, layout: Record, observation: Array, late: float) -> int:
    return int(min(max(observation[layout.time.start], 0.0), 2.0) * episode.steps + late + 0.5)


@inlined
def remember(episode: Record | None, memory: Array, command: Vector) -> None:
    if episode is not None:
        store(memory, episode.last_u, command)


@inlined
def horizon(progress: Progress | None, steps: int) -> int:
    """So many steps of a plan, or fewer if the episode ends sooner."""
    return steps if progress is None else max(min(steps, progress.steps_left), 1)


@inlined
def last_command(progress: Progress | None) -> Vector | None:
    """None where no cost can see it."""
    return None if progress is None else progress.last_u


@inlined
def last_command_on_lanes(progress: Progress | None, like: Vector) -> Vector:
    return zeros_like(like) if progress is None else spread(progress.last_u)
