"""Controllers and trained policies for the arms, all with Stable-Baselines3's `predict`."""

from typing import TYPE_CHECKING

from arm_envs import lazy

if TYPE_CHECKING:
    from agents import gradients
    from agents.controllers.fdsa import FDSA
    from agents.controllers.ilqr.controller import ILQR
    from agents.controllers.lqr import LQR
    from agents.controllers.mppi import MPPI
    from agents.controllers.osc import OSC
    from agents.controllers.pd import PD
    from agents.controllers.rrt import RRT
    from agents.controllers.shield import Shield
    from agents.controllers.spsa import SPSA
    from agents.real_arm.driver import Driver, DriverError
    from agents.specs import load

# The benchmark, `watch`, `tune` and the contract tests take every controller listed here.
CONTROLLER_MODULES = {
    "PD": "controllers.pd",
    "LQR": "controllers.lqr",
    "SPSA": "controllers.spsa",
    "FDSA": "controllers.fdsa",
    "OSC": "controllers.osc",
    "ILQR": "controllers.ilqr.controller",
    "MPPI": "controllers.mppi",
    "RRT": "controllers.rrt",
}

__all__ = [
    "FDSA",
    "ILQR",
    "LQR",
    "MPPI",
    "OSC",
    "PD",
    "RRT",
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
        **CONTROLLER_MODULES,
        "PID": "controllers.pd",
        "Shield": "controllers.shield",
        "Driver": "real_arm.driver",
        "DriverError": "real_arm.driver",
        "load": "specs",
        "gradients": "gradients",
    },
)
