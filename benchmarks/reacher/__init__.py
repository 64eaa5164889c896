"""`arm-bench reacher`: our controllers on a plant that is not ours."""

from arm_envs import lazy

# Release 1.0.0 had these here.
_NAMES = ("ENV", "MOTOR_SHARE", "arm_of", "observation_of", "controller_for", "returns")
__getattr__, __dir__ = lazy.exports(__name__, dict.fromkeys(_NAMES, "plant"))
