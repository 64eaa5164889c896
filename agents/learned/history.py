"""A policy's view of the recent past, for training and for `predict` alike.

The past is a flat row of frames, newest first. A frame is the end of an observation (q̇, target,
target - hand) and the action taken on it. The angles are left out: they follow from q̇.
"""

from arm_envs.compiled.jit import Array, inlined, kernel


def frame_size(n_links: int) -> int:
    return 2 * n_links + 4


@inlined
def begin(past: Array, observation: Array, n: int) -> None:
    """As though the arm had always been like this, under no torque."""
    for i in range(len(past)):
        entry = i % (2 * n + 4)
        past[i] = observation[2 * n + entry] if entry < n + 4 else 0.0


@inlined
def remember(past: Array, observation: Array, action: Array) -> None:
    n = len(action)
    for i in range(len(past) - 1, 2 * n + 3, -1):
        past[i] = past[i - (2 * n + 4)]
    for i in range(2 * n + 4):
        past[i] = observation[2 * n + i] if i < n + 4 else action[i - (n + 4)]


@kernel
def begin_rows(pasts: Array, observations: Array, n: int, chosen: Array) -> None:
    for row in range(len(pasts)):
        if chosen[row]:
            begin(pasts[row], observations[row], n)


@kernel
def remember_rows(pasts: Array, observations: Array, actions: Array) -> None:
    for row in range(len(pasts)):
        remember(pasts[row], observations[row], actions[row])
