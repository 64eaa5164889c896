"""Controllers and trained policies for the arms, all with Stable-Baselines3's `predict`."""

from typing import TYPE_CHECKING

from arm_envs import lazy

if TYPE_CHECKING:
    from agents import gradients
    from agents.controllers.descent import FDSA, SPSA
    from agents.controllers.ilqr.controller import ILQR
    from agents.controllers.lqr import LQR
    from agents.controllers.mppi import MPPI
    from agents.controllers.osc import OSC
    from agents.controllers.pd import PD
    from agents.controllers.shield import Shield
    from agents.real_arm.driver import Driver, DriverError
    from agents.specs import load

# The benchmark, `watch`, `tune` and the contract tests take every controller listed here.
_CONTROLLERS = {
    "PD": "controllers.pd",
    "LQR": "controllers.lqr",
    "SPSA": "controllers.descent",
    "FDSA": "controllers.descent",
    "OSC": "controllers.osc",
    "ILQR": "controllers.ilqr.controller",
    "MPPI": "controllers.mppi",
}

__all__ = [
    "FDSA",
    "ILQR",
    "LQR",
    "MPPI",
    "OSC",
    "PD",
    "SPSA",
    "Driver",
    "DriverError",
    "Shield",
    "gradients",
    "load",
]
__getattr__, __dir__ = lazy.exports(
    __name__,
    {
        **_CONTROLLERS,
        "PID": "controllers.pd",
        "Shield": "controllers.shield",
        "Driver": "real_arm.driver",
        "DriverError": "real_arm.driver",
        "load": "specs",
        "gradients": "gradients",
    },
)
