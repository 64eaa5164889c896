"""Simultaneous-perturbation stochastic approximation (Spall, 1992), run anew at every step.

    θ ← θ - aₖ·ĝ        aₖ = a / (A + k + 1)^0.602        cₖ = c / (k + 1)^0.101

    ĝ = Δ·(f(θ + cₖ·Δ) - f(θ - cₖ·Δ)) / 2cₖ

Each entry of Δ is ±1 at random. One estimate is rough, but on average it is the gradient, and it
takes two evaluations of the cost f however many entries θ has.

θ holds each link's angular acceleration for each of the next `horizon` steps, and the first step's
torque is applied. f simulates θ, and is √(d² + smoothing²) + speed_weight·|ω|², for the links'
speeds ω and the hand's distance d from the target after it has coasted for `coast` seconds.
"""

from agents.controllers.base import constructor
from agents.controllers.descent import Descent, DescentOptions, Tuning


class SPSA(Descent):
    """A planner that descends its cost along random directions, with 2 simulations an iteration."""

    __init__ = constructor(DescentOptions)
    _simultaneous = True
    _tuning = Tuning(
        a=0.82,
        A=0.53,
        coast=0.22,
        smoothing=0.084,
        speed_weight=0.0018,
        braking=1.5,
        max_acceleration=2.0,
    )
