"""The recent steps that a policy is given, in training and in `predict` alike.

The history is a flat row of frames, newest first. A frame is a slice of an observation, and then
the action that was taken on it. On a task with a target the slice holds q̇, the target and
target - hand, since past angles follow from q̇. On other tasks it is the whole observation.
"""

from arm_envs.compiled.jit import Array, inlined, kernel
from arm_envs.task.definition import TaskDefinition
from arm_envs.task.observation import Layout

Span = tuple[int, int]  # where a frame's slice starts in an observation, and its size


def frame_span(layout: Layout) -> Span:
    place = layout.span("dq", "error") if "error" in layout else slice(0, layout.size)
    return place.start, place.stop - place.start


def frame_size(task: TaskDefinition) -> int:
    return frame_span(task.layout)[1] + task.action_size


@inlined
def fill(history: Array, observation: Array, span: Span, n: int) -> None:
    """Start an episode: every frame gets this observation and an action of zero."""
    start, size = span
    for i in range(len(history)):
        entry = i % (size + n)
        history[i] = observation[start + entry] if entry < size else 0.0


@inlined
def push(history: Array, observation: Array, span: Span, action: Array) -> None:
    """Add the newest frame, and drop the oldest."""
    start, size = span
    frame = size + len(action)
    for i in range(len(history) - 1, frame - 1, -1):
        history[i] = history[i - frame]
    for i in range(frame):
        history[i] = observation[start + i] if i < size else action[i - size]


@kernel
def fill_rows(histories: Array, observations: Array, span: Span, n: int, chosen: Array) -> None:
    for row in range(len(histories)):
        if chosen[row]:
            fill(histories[row], observations[row], span, n)


@kernel
def push_rows(histories: Array, observations: Array, span: Span, actions: Array) -> None:
    for row in range(len(histories)):
        push(histories[row], observations[row], span, actions[row])
