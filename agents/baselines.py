"""The baselines `zero`, `random` and `ik`, against which other agents' scores are read."""

from agents.base import Agent, all_finite, observation_key
from agents.controllers.base import Controller
from agents.environment import UnfitError, model_of, require_action
from agents.model_based import posture
from agents.model_based.state_estimation import unfiltered_state
from arm_envs.compiled.jit import ALL_WELL, Array, kernel
from arm_envs.compiled.random_streams import uniform
from arm_envs.compiled.small import load, optional, store
from arm_envs.mechanics import servo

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
    """Its actions are zero, or uniformly random."""

    _kernel = _draw

    def __init__(self, name: str, env: object) -> None:
        setting = model_of(env)
        super().__init__(setting.task)
        self.dt = setting.dt
        self._settings = AMPLITUDES[name]


@kernel
def _send_pose(
    settings: Array, seen: Array, memory: Array, actions: Array, salt: int, start: int, stop: int
) -> int:
    world = settings[0].world
    for row in range(start, stop):
        if not all_finite(seen[row]):
            return row
        model, now = unfiltered_state(world, seen[row])
        own = memory[row, world.memory_size :]  # a mark that a pose has been sent, and that pose
        last = load(own, 1, now.q) if own[0] else 1.0 * now.q
        remembered = posture.read(optional(world, "posture"), memory[row])
        pose = posture.next_pose(remembered, model, now.obstacles, now.target, last)
        own[0] = 1.0
        store(own, 1, pose)
        store(actions[row], 0, servo.action_of(world.servo, pose, model.max_torque))
    return ALL_WELL


class SendPose(Controller):
    """`ik`, for position servos: it sends the pose that puts the hand on the target.

    It cancels neither sag nor lag, and knows of no speed limit or path. Each solution starts
    from the last, since a redundant arm would sink bit by bit if it started from the sagging pose.
    """

    _kernel = _send_pose
    _keeps_posture = True

    def __init__(self, env: object) -> None:
        task = model_of(env).task
        if "target" not in task.layout:
            raise UnfitError("ik sends a pose, so it needs a task with a target")
        require_action("ik", "position", task)
        super().__init__(env)

    def _own_memory_size(self) -> int:
        return 1 + self._n
