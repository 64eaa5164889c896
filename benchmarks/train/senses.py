"""A policy's inputs as a differentiable function of the arm's state, for `apg`."""

from typing import Any

import numpy as np
import torch

from agents.learned import features
from arm_envs.compiled.jit import Array, Record, Vector, inlined, kernel
from arm_envs.compiled.lanes import WIDTH, dual, lanes_for, slope_of, spread
from arm_envs.compiled.small import (
    assign,
    floats_like,
    halves,
    join,
    load_rows,
    optional,
    store_rows,
    view,
    window,
)
from arm_envs.task.observation import encode

_MOST = 5.0  # times the batch's median: the longest gradient that one arm passes back


@inlined
def _sensed(sight: Record, x: Vector, observations: Array, first: int, count: int) -> Vector:
    """The inputs, and then each link's clearance from each circle, if there are any."""
    lengths, (q, dq), like = view(sight.lengths), halves(x), view(sight.more.like)
    target = load_rows(observations, first, count, sight.layout.target.start, join(0.0, 0.0))
    more = spread(like)
    assign(
        window(more, 0, join(like)),
        load_rows(observations, first, count, sight.more.start, join(like)),
    )
    inputs = join(encode(lengths, q, dq, target)[0], features.features(sight, q, dq, target, more))
    return features.with_clearances(optional(sight, "circles"), lengths, q, more, inputs)


@kernel
def _forward(sights: Array, states: Array, observations: Array, inputs: Array) -> None:
    like = join(view(sights[0].lengths), view(sights[0].lengths))
    for first in range(0, len(states), WIDTH):
        count = lanes_for(len(states) - first)
        x = load_rows(states, first, count, 0, like)
        store_rows(inputs, first, count, 0, _sensed(sights[0], x, observations, first, count))


@kernel
def _backward(
    sights: Array, states: Array, observations: Array, by_input: Array, by_state: Array
) -> None:
    like = join(view(sights[0].lengths), view(sights[0].lengths))
    for first in range(0, len(states), WIDTH):
        count = lanes_for(len(states) - first)
        x = load_rows(states, first, count, 0, like)
        weights = load_rows(
            by_input,
            first,
            count,
            0,
            floats_like(_sensed(sights[0], x, observations, first, count)),
        )
        gradient = load_rows(by_state, first, count, 0, like)
        for z in range(len(x)):
            nudged = x + dual(0.0, 0.0)
            nudged[z] += dual(0.0, 1.0)
            gradient[z] += slope_of(
                _sensed(sights[0], nudged, observations, first, count) @ weights
            )
        store_rows(by_state, first, count, 0, gradient)


class Sense(torch.autograd.Function):  # type: ignore[misc]
    """From q and q̇ to themselves and what is sensed of them. The rest comes from `observations`.

    On the way back it shortens the longest gradients, so that an arm in a chaotic or singular
    state does not drown the others.
    """

    @staticmethod
    def forward(context: Any, q: Any, dq: Any, sight: Array, observations: Array, size: int) -> Any:
        context.given = (
            sight,
            np.concatenate([q.numpy(force=True), dq.numpy(force=True)], axis=1),
            observations,
        )
        _forward(*context.given, sensed := np.empty((len(q), size), np.float32))
        return q.view_as(q), dq.view_as(dq), torch.from_numpy(sensed)

    @staticmethod
    def backward(context: Any, by_q: Any, by_dq: Any, by_input: Any) -> Any:
        gradient = np.concatenate([by_q.numpy(), by_dq.numpy()], axis=1)
        _backward(*context.given, np.ascontiguousarray(by_input.numpy()), gradient)
        sizes = np.sqrt(np.einsum("ij,ij->i", gradient, gradient)) + 1e-30
        gradient *= np.minimum(_MOST * np.sort(sizes)[len(sizes) // 2] / sizes, 1)[:, None]
        return *torch.from_numpy(np.nan_to_num(gradient, copy=False)).chunk(2, 1), None, None, None
