"""The compiled side of a user's `Task`: the arms step on lanes, and its functions run for each.

A row of `data` holds the episode's goal. After it comes room for a failure: which function failed,
counted from 1 in the order of `user_task.COMPILED`, and the inputs that it failed on.
"""

from arm_envs.compiled.jit import ALL_WELL, Array, Integer, Record, Vector, compiled, inlined
from arm_envs.compiled.lanes import read_lanes, write_lanes
from arm_envs.compiled.small import by_lane, empty, join, optional, view
from arm_envs.task import randomization, user_function
from arm_envs.task.batch import SUCCESS, TERMINATED, TRUNCATED, Outputs
from arm_envs.task.definition import Hooks
from arm_envs.task.observation import encode_joints

_COST, _REWARD, _SUCCESS, _TERMINATED, _OBSERVE = range(1, 6)


@inlined
def _begin(task: Record, episode: Record, lane: int, key: Integer, given: int) -> None:
    view(episode.ended)[lane] = 0.0
    for i in range(len(view(episode.u))):
        view(episode.u)[i, lane] = view(episode.last_u)[i, lane] = 0.0


@inlined
def _state(task: Record, episode: Record, q: Vector, dq: Vector) -> Vector:
    u, last_u, step = read_lanes(episode.u), read_lanes(episode.last_u), read_lanes(episode.steps)
    return user_function.state_of(task.arm, q, dq, u, last_u, step)


@inlined
def _call(
    which: int, function: Record, states: Vector, k: int, goal_size: int, row: Array, work: Array
) -> bool:
    """Call a function for lane k. Its result goes to the start of `work`, its inputs to the end."""
    inputs = work[len(work) - len(states) - goal_size :]
    for i in range(len(states)):
        inputs[i] = by_lane(states)[i, k]
    for i in range(goal_size):
        inputs[len(states) + i] = row[i]
    if user_function.evaluate(function, inputs, work):
        return True
    row[goal_size] = which
    for i in range(len(inputs)):
        row[goal_size + 1 + i] = inputs[i]
    return False


@inlined
def _look(task: Record, episode: Record, data: Array, out: Outputs) -> int:
    return _observe(task, episode, data, out, False)


@compiled
def _observe(task: Record, episode: Record, data: Array, out: Outputs, skips_ended: bool) -> int:
    rules, observations, size = task.rules, out.observations, task.rules.observation_size
    q, dq = randomization.as_sensed(optional(task, "conditions"), episode, out.size)
    if rules.observe.address:
        states, work = _state(task, episode, q, dq), empty((rules.work_size,))
        for k in range(out.size):
            row = out.first + k
            if skips_ended and view(episode.ended)[k]:
                continue
            if not _call(_OBSERVE, rules.observe, states, k, rules.goal_size, data[row], work):
                return row
            for i in range(size):
                observations[row * size + i] = work[i]
        return ALL_WELL
    joints, hand = encode_joints(task.arm, q, dq)
    start = join(joints, hand)
    for k in range(out.size):
        row = out.first + k
        for i in range(len(start)):
            observations[row * size + i] = by_lane(start)[i, k]
        for i in range(rules.goal_size):
            observations[row * size + len(start) + i] = data[row, i]
        observations[(row + 1) * size - 1] = view(episode.steps)[k] / rules.steps
    return ALL_WELL


@inlined
def _evaluate(task: Record, episode: Record, data: Array, action: Vector, out: Outputs) -> int:
    rules, goal_size = task.rules, task.rules.goal_size
    write_lanes(episode.last_u, read_lanes(episode.u))
    write_lanes(episode.u, action * view(task.arm.max_torque))
    failed = _observe(task, episode, data, out, task.is_vector)
    if failed != ALL_WELL:
        return failed
    states = _state(task, episode, read_lanes(episode.q), read_lanes(episode.dq))
    work = empty((rules.work_size,))
    for k in range(out.size):
        row, reward, success, terminated = out.first + k, 0.0, False, False
        # A row that awaits its autoreset steps along, but the user's functions never see that.
        if not (task.is_vector and view(episode.ended)[k]):
            if rules.success.address:
                if not _call(_SUCCESS, rules.success, states, k, goal_size, data[row], work):
                    return row
                success = work[0] != 0
            if rules.terminated.address:
                if not _call(_TERMINATED, rules.terminated, states, k, goal_size, data[row], work):
                    return row
                terminated = work[0] != 0
            if rules.reward.address:
                if not _call(_REWARD, rules.reward, states, k, goal_size, data[row], work):
                    return row
                reward = work[0]
            else:
                # A failure pays for the steps that it cuts off, or failing at once would be best.
                now = view(episode.steps)[k]
                last = max(rules.steps, now) if terminated and not success else now
                for step in range(int(now), int(last) + 1):
                    by_lane(states)[len(states) - 1, k] = step
                    if not _call(_COST, rules.cost, states, k, goal_size, data[row], work):
                        return row
                    for i in range(rules.cost.size):
                        reward -= work[i] * work[i]
        truncated = view(episode.steps)[k] >= min(task.max_steps, rules.steps)
        view(episode.success)[k], view(episode.ended)[k] = success, terminated or truncated
        out.scores[0, row], out.flags[SUCCESS, row] = reward, success
        out.flags[TERMINATED, row], out.flags[TRUNCATED, row] = terminated, truncated
    return ALL_WELL


HOOKS = Hooks(begin=_begin, look=_look, evaluate=_evaluate)
