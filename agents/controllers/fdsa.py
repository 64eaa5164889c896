"""Finite-difference stochastic approximation (Kiefer and Wolfowitz, 1952), run anew at every step.

    θ ← θ - aₖ·ĝ        aₖ = a / (A + k + 1)^0.602        cₖ = c / (k + 1)^0.101

    ĝᵢ = (f(θ + cₖ·eᵢ) - f(θ - cₖ·eᵢ)) / 2cₖ

eᵢ is the i-th unit vector. The estimate is accurate, and takes two evaluations of the cost f for
each entry of θ.

θ holds each link's angular acceleration for each of the next `horizon` steps, and the first step's
torque is applied. f simulates θ, and is √(d² + smoothing²) + speed_weight·|ω|², for the links'
speeds ω and the hand's distance d from the target after it has coasted for `coast` seconds.
"""

from agents.controllers.base import constructor
from agents.controllers.descent import Descent, DescentOptions, Tuning


class FDSA(Descent):
    """A planner that descends its cost by finite differences, in 2·n·horizon simulations each."""

    __init__ = constructor(DescentOptions)
    _simultaneous = False
    _tuning = Tuning(
        a=0.75,
        A=1.8,
        coast=0.23,
        smoothing=0.127,
        speed_weight=0.0026,
        braking=0.97,
        max_acceleration=2.8,
    )
