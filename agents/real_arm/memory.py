"""What a driver knows of its arm, and what it remembers of a run, which a pause or a reset ends."""

import math

import numpy as np

from agents.environment import Setting
from agents.model_based.scales import scales_of, strengths
from agents.real_arm.faults import PATIENCE
from arm_envs.compiled.jit import Array, record
from arm_envs.mechanics.servo import range_fields
from arm_envs.task.definition import SPEED_TOLERANCE

_LONGEST_DELAY = 0.1  # s from a command to the reading that shows its effect
_SHARE = 0.95  # of the limits on acceleration and torque rate
_SPEED_SHARE = 0.85  # of those on speed, which the arm itself must keep to, and not just commands
_SERVO_SHARE = 0.75  # of the hand's, since a soft servo rings, by up to 30% of its speed
_HAND_RAMP = 0.2  # s, the least in which a set-point's hand gets to its top speed
_UNRATED = 20.0  # rad/s, for a joint that has no speed limit
_TOOL = 0.15  # arm lengths: a tool this long keeps to the hand's speed when any joint turns
_SERVO_BAND = 0.2  # rad: a stiffer servo is judged as if it gave its full torque at this error

_VECTORS = (
    *("q", "dq", "ddq"),  # the estimate at the last decision, and the acceleration expected since
    "unsure",  # rad/s² by which an unknown latency may change that acceleration
    "grip",  # rad/s² by which unknown friction may change it
    "seen_dq",  # the speeds for the agent
    *("angles", "turns"),  # the last good reading with no jumps of a turn, and those jumps
    *("q_read", "speeds"),  # the reading at the last decision
    *("still", "resolution"),  # s for which that angle has been the same, and its least change
    *("surprise", "growths"),  # rad by which it was off, and how often in a row that has grown
    "trail",  # rad from the estimate back to where the arm has lately been
    "is_stuck",  # it was the same although its joint should have moved
    *("moving_load", "moving_push"),  # when it last changed: the load, and torque beyond the weight
    *("slip", "travel"),  # rad that the sensor's speeds have lately missed, and that were moved
    *("mean", "rattle"),  # rad/s by the angles, and the evidence that the sensor is rougher
    *("flaw", "unread"),  # of the reading, as in `faults`, and s since a decision had a good one
    *("load", "payload_weight"),  # N·m that the model lacks, and of a kilogram at the hand
    *("resisted", "speeding"),  # s for which the arm has not followed, and readings too fast
    "trim",  # N·m: the load, slowly, for a servo's sag
    "anchor",  # where the arm is held under torques
    "stopped_at",  # where the arm last got on, despite an obstacle
    *("goal", "command", "velocity"),  # the last two are the last command, and its rate of change
    "carried",  # N·m that the robot adds to the command
)
_NUMBERS = (
    *("running", "elapsed", "due"),  # s since the start, since the last decision, and to the next
    "step",  # s between the last two decisions
    "age",  # of `dq`, in steps: speeds that come from angles are half a step old
    "payload",  # kg
    "latency",  # s from a command to the speeds that show it
    "distrusts",  # the sensor's speeds have disagreed with the angles
    "is_holding",  # the agent has no say
    *("is_yielding", "has_retreated"),  # the arm has not followed, and has been sent back
    *("denied", "pushing"),  # above 1 while the agent pushes toward something, and for how many s
    *("pair", "circle"),  # what that is: one of the tables' pairs, or else one of the circles
    *("fault", "joint"),  # as in `faults`
)


def new_memory(n: int, dt: float) -> tuple[Array, Array]:
    """The record, and one for each command that may not have shown yet, newest first.

    Each of those stands for a latency, and has the load and the misfits that go with it.
    """
    fields = dict.fromkeys(_VECTORS, np.zeros(n)) | dict.fromkeys(_NUMBERS, 0.0)
    fields["least_gaps"] = np.zeros(2 * n)  # as in `obstacles`
    past = dict.fromkeys(("command", "load", "forward", "backward"), np.zeros(n))
    count = 1 + math.ceil(_LONGEST_DELAY / dt - 0.5)
    return record(**fields), np.zeros(count, record(**past, misfit=0.0).dtype)


def new_world(
    setting: Setting, period: float, hand_speed: float, adds_gravity: bool, is_adaptive: bool
) -> Array:
    """The constants. `hand_speed` is infinite for no limit."""
    arm = setting.arm
    task = setting.task
    has_servo = task.action != "torque"
    is_limited = has_servo or arm.has_stops or arm.has_speed_limit or task.can_touch
    top = np.minimum(_SPEED_SHARE * arm.speed_limit, _UNRATED if is_limited else np.inf)
    top = np.minimum(top, hand_speed / (_TOOL * arm.reach))
    affordable = (1.5 * scales_of(arm, setting.dt).pace) ** 2  # rad/s², for a joint with no rating
    acceleration = np.nan_to_num(_SHARE * arm.acceleration_limit, posinf=affordable)
    # A soft servo overshoots unless its speed changes over most of a swing of its ringing.
    ramps = 0.7 * math.tau * np.sqrt(abs(arm.swing_inertias) / np.maximum(arm.servo_kp, 1e-9))
    strength = strengths(arm)
    levers = np.abs(arm.jacobian(arm.stretched_poses)[:, -1]).max(axis=0)
    weights = levers * np.linalg.norm(arm.gravity)  # N·m for a kilogram at the hand, at most
    obstacles: dict[str, int | Array] = {}
    if task.scene is not None:  # whoever holds the record must hold the task
        obstacles["tables"] = task.tables.address
    if "circles" in task.layout:
        obstacles["circles"] = np.zeros(task.fields["obstacles"])
    return record(
        arm=arm.record[0],
        reach=arm.reach,
        **obstacles,
        dt=setting.dt,
        period=period,
        patience=max(PATIENCE, 1.5 * setting.dt),
        has_servo=has_servo,
        has_path="path" in task.layout,
        adds_gravity=adds_gravity,
        is_adaptive=is_adaptive,
        endless=range_fields(arm)["endless"],
        kp=arm.servo_kp,
        kd=arm.servo_kd,
        motors=arm.max_torque,  # N·m. One that acts backwards is set to 0
        strength=np.maximum(strength, has_servo * _SERVO_BAND * arm.servo_kp),
        payload=0.5 / max((weights / strength).max(), 1e-9),  # kg that take half of a motor
        hand_speed=(_SERVO_SHARE if has_servo else _SPEED_SHARE) * hand_speed,
        top_speed=top,
        overspeed=SPEED_TOLERANCE * arm.speed_limit,
        acceleration=np.minimum(acceleration, top / ramps),
        hand_ramp=max(ramps.max(), _HAND_RAMP),
        torque_rate=_SHARE * arm.torque_rate_limit,
    )
