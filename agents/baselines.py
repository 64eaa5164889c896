"""The baselines `zero`, `random` and `ik`, against which other agents' scores are read."""

from agents.base import Agent, all_finite, observation_key
from agents.environment import UnfitError, model_of, require_action
from agents.model_based import posture
from agents.model_based.actuation import within_setpoints
from agents.model_based.state_estimation import unfiltered_state
from arm_envs.compiled.jit import ALL_WELL, Array, kernel, record
from arm_envs.compiled.random_streams import uniform
from arm_envs.compiled.small import load, optional, store
from arm_envs.mechanics import servo
from arm_envs.task.start_poses import stop_fields

AMPLITUDES = {"zero": 0.0, "random": 1.0}


@kernel
def _draw(
    amplitude: float,
    observations: Array,
    memory: Array,
    actions: Array,
    salt: int,
    start: int,
    stop: int,
) -> int:
    for row in range(start, stop):
        key = observation_key(observations[row], salt)
        for i in range(actions.shape[1]):
            actions[row, i] = uniform(key, i, -amplitude, amplitude)
    return ALL_WELL


class Baseline(Agent):
    """No torque, or uniformly random torque."""

    _kernel = _draw

    def __init__(self, name: str, env: object) -> None:
        setting = model_of(env)
        super().__init__(setting.task)
        self.dt = setting.dt
        self._settings = AMPLITUDES[name]


@kernel
def _send_pose(
    worlds: Array, seen: Array, memory: Array, actions: Array, salt: int, start: int, stop: int
) -> int:
    for row in range(start, stop):
        if not all_finite(seen[row]):
            return row
        model, now = unfiltered_state(worlds[0], seen[row])
        last = load(memory[row], 1, now.q) if memory[row, 0] else 1.0 * now.q
        remembered = posture.read(optional(worlds[0], "posture"), memory[row])
        pose = posture.next_pose(remembered, model, now.obstacles, now.target, last)
        memory[row, 0] = 1.0
        store(memory[row], 1, pose)
        store(actions[row], 0, servo.action_of(worlds[0].servo, pose, model.max_torque))
    return ALL_WELL


class SendPose(Agent):
    """`ik`, for position servos: it sends the pose that puts the hand on the target.

    It cancels neither sag nor lag, and knows of no speed limit or path. Each solution starts
    from the last, since a redundant arm would sink bit by bit if it started from the sagging pose.
    """

    _kernel = _send_pose

    def __init__(self, env: object) -> None:
        self._setting = arm, dt, substeps, task = model_of(env)
        if "target" not in task.layout:
            raise UnfitError("ik sends a pose, so it needs a task with a target")
        require_action("ik", "position", task)
        super().__init__(task)
        self.dt = dt
        world, self._memory_size = posture.settings(arm, True, task, 1 + arm.n_links)
        world |= {
            "arm": arm.record[0],
            "dt": dt,
            "substeps": substeps,
            "memory_size": 0,
            "creep": 0.0,
        }
        world |= stop_fields(within_setpoints(arm)) | servo.servo_fields(arm, dt, substeps)
        self._settings = record(layout=task.layout.for_kernels(), **world | task.table_fields)

    def __reduce__(self) -> tuple[object, ...]:
        return SendPose, (self._setting,)  # the tables' address is a process's own
