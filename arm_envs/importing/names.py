"""What the names in a model file say about its frames and joints."""

import re

_HAND = {"hand", "tool", "tooltip", "tcp", "grasp", "pinch", "ee", "eef", "effector", "endeffector"}
_TIP = {"tip", "fingertip"}
_WRIST_PREFIXES = ("grip", "grasp", "flange", "attachment", "palm")
_FINGER = {"finger", "fingertip", "leftfinger", "rightfinger", "thumb", "jaw", "claw", "knuckle"}
_TURNING = {"wrist", "roll", "pitch", "yaw", "rotate", "rotation"}
_SENSOR = {"camera", "cam", "optical", "sensor", "range", "accelerometer", "ft", "force", "laser"}
_MARKER = {"x", "y", "z", "axis"}  # sites that draw a frame's axes
_MID_LINK = {"com", "cog", "imu"}


def is_hand(name: str) -> bool:
    return bool(_words(name) & _HAND)


def is_tip(name: str) -> bool:
    return bool(_words(name) & _TIP)


def is_hand_or_tip(name: str) -> bool:
    return is_hand(name) or is_tip(name)


def is_near_hand(name: str) -> bool:
    """A hand, or a part beside one, such as a flange or a gripper's housing."""
    return is_hand_or_tip(name) or any(word.startswith(_WRIST_PREFIXES) for word in _words(name))


def is_accessory(name: str) -> bool:
    """A finger, sensor or marker, such as `hand_camera`: not the hand that carries it."""
    return bool(_words(name) & (_FINGER | _SENSOR | _MARKER | _MID_LINK))


def is_mid_link(name: str) -> bool:
    return bool(_words(name) & _MID_LINK)


def is_finger_joint(name: str) -> bool:
    words = _words(name)
    return bool(words & (_FINGER | {"gripper", "grip"})) and not words & _TURNING


def _words(name: str) -> set[str]:
    return {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)}
