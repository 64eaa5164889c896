"""A policy's view of the recent past, for training and for `predict` alike.

The past is a flat row of frames, newest first. A frame is a stretch of an observation, and the
action taken on it. With a target that is q̇, the target and target - hand: the angles follow from
q̇. Of a user's task it is the whole observation.
"""

from arm_envs.compiled.jit import Array, inlined, kernel
from arm_envs.task.observation import Layout

Span = tuple[int, int]  # where a frame's stretch starts in an observation, and its size


def span(layout: Layout) -> Span:
    place = layout.span("dq", "error") if "error" in layout else slice(0, layout.size)
    return place.start, place.stop - place.start


def frame_size(layout: Layout, n_links: int) -> int:
    return span(layout)[1] + n_links


@inlined
def begin(past: Array, observation: Array, span: Span, n: int) -> None:
    """As though the arm had always been like this, under no torque."""
    start, size = span
    for i in range(len(past)):
        entry = i % (size + n)
        past[i] = observation[start + entry] if entry < size else 0.0


@inlined
def remember(past: Array, observation: Array, span: Span, action: Array) -> None:
    start, size = span
    frame = size + len(action)
    for i in range(len(past) - 1, frame - 1, -1):
        past[i] = past[i - frame]
    for i in range(frame):
        past[i] = observation[start + i] if i < size else action[i - size]


@kernel
def begin_rows(pasts: Array, observations: Array, span: Span, n: int, chosen: Array) -> None:
    for row in range(len(pasts)):
        if chosen[row]:
            begin(pasts[row], observations[row], span, n)


@kernel
def remember_rows(pasts: Array, observations: Array, span: Span, actions: Array) -> None:
    for row in range(len(pasts)):
        remember(pasts[row], observations[row], span, actions[row])
