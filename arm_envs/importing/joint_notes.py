"""Notes on what a file leaves out of an arm's joints, or seems only to have filled in."""

import collections
import math

from arm_envs.importing.model import Joint, listed

_DEGREES = range(30, 361, 5)
_SLOWEST, _FASTEST = 0.1, 60.0  # rad/s: no arm's joint is rated outside these
_ROUND_SPEEDS = (1, 10)  # rad/s
_TURNS = (math.pi, math.tau)
_ROUNDING = 0.01  # rad
_NO_ROTOR = (
    "no rotor inertia (armature). Behind a gearbox it can exceed the link's own, so add it to the "
    "arm file"
)


def joint_notes(joints: list[Joint]) -> list[str]:
    """Joints with the same note share one line."""
    sharing = collections.defaultdict(list)
    for joint in joints:
        found = [*joint.notes, *_on_range(joint, joints), *_on_speed(joint, joints)]
        if not (joint.armature or joint.is_passive):
            found.append(_NO_ROTOR)
        for note in dict.fromkeys(found):
            sharing[note].append(joint.name)
    return [
        f"{'Every joint' if len(names) == len(joints) > 2 else listed(names)}: {note}."
        for note, names in sharing.items()
    ]


def _on_range(joint: Joint, joints: list[Joint]) -> list[str]:
    stops = [abs(stop) for stop in (joint.lower, joint.upper) if math.isfinite(stop)]
    if any(stop in _DEGREES for stop in stops):
        return ["the limits are read as rad, but look like degrees"]
    if any(stop > 1.5 * math.tau for stop in stops):
        return ["a limit beyond one and a half turns may be a placeholder"]
    same = len(joints) > 1 and all(
        (j.lower, j.upper) == (-joint.upper, joint.upper) for j in joints
    )
    if same and any(abs(joint.upper - turn) < _ROUNDING for turn in _TURNS):
        return [f"the range of ±{joint.upper:.3g} rad may be a placeholder"]
    return []


def _on_speed(joint: Joint, joints: list[Joint]) -> list[str]:
    if (speed := joint.speed_limit) == math.inf:
        return ["no speed limit, so controllers move as fast as the torques allow"]
    is_round = speed in _ROUND_SPEEDS and all(other.speed_limit == speed for other in joints)
    if is_round or not _SLOWEST < speed < _FASTEST:
        return [f"the speed limit of {speed:g} rad/s may be a placeholder"]
    return []
