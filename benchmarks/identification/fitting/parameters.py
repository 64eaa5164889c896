"""The fitted parameters as one vector x, in which the torques are linear.

x holds ten numbers for each link's pseudo-inertia; then each joint's armature, damping, dry
friction and torque offset; and last the torques' latency. In its units, a rough guess is off by 1.
"""

from typing import NamedTuple

import numpy as np

from arm_envs.compiled.jit import Array, Floats
from arm_envs.mechanics.serial_arm import SerialArm
from benchmarks.identification.fitting import regressor
from benchmarks.identification.fitting.signals import Signals, at_most

LINK, ARMATURE, DAMPING, FRICTION, OFFSET, LATENCY = range(6)  # the kinds of x's entries
JOINT_TERMS = ("armature", "damping", "friction", "offset")
MAX_LATENCY = 0.15  # s, either way
_USUAL_LATENCY = 0.02
THINNEST = 2e-4  # of a link's scale, so that it is still a possible body after rounding
_NEGLIGIBLE = 1e-3
_CREEP = 1e-3  # rad/s, below which a joint is at rest

# An orthonormal basis of the symmetric 4 × 4 matrices.
BASIS = np.zeros((10, 4, 4))
BASIS[(np.arange(10), *np.triu_indices(4))] = 1.0
BASIS = (BASIS + BASIS.mT) / np.linalg.norm(BASIS + BASIS.mT, axis=(1, 2), keepdims=True)


class Model(NamedTuple):
    """The logged torques act `latency` s late, and read `offsets` N·m too high."""

    arm: SerialArm
    offsets: Floats
    latency: float = 0.0


class Parameters:
    def __init__(self, guess: SerialArm, signals: Signals) -> None:
        self.guess = guess
        n = guess.n_links
        self.links = slice(10 * n)
        self.joints = slice(10 * n, 14 * n)
        self.kind: Array = np.repeat(np.arange(6), [10 * n, n, n, n, n, 1])

        pseudo = regressor.pseudo_inertias(guess)
        roots = np.linalg.cholesky(_broadened(guess, pseudo))
        self._link_units = roots[:, None] @ BASIS @ roots[:, None].mT
        sizes, axes = np.linalg.eigh(np.linalg.inv(roots) @ pseudo @ np.linalg.inv(roots).mT)
        scaled = axes * sizes.clip(min=THINNEST)[:, None] @ axes.mT

        # Model files seldom have a joint's losses and rotor, so the logs' torques set their scale.
        poses = at_most(signals.q, 32)
        inertia = guess.mass_matrix(poses).diagonal(0, 1, 2).mean(axis=0)
        swing = 0.75 * signals.usual(signals.ddq) + 1.0
        speed = signals.usual(signals.dq) + 0.5
        self.torques = torque = np.hypot(signals.usual(signals.u), 0.3 * inertia * swing)
        guessed = np.array([guess.armature, guess.damping, guess.friction, np.zeros(n)])
        usual = [0.1 * inertia + 0.1 * torque / swing, 0.5 * torque / speed, 0.5 * torque]
        self.joint_units = guessed + np.array([*usual, 0.2 * torque])
        self.latency_unit = _USUAL_LATENCY
        self.guessed = np.concatenate(
            [np.einsum("nab,kab->nk", scaled, BASIS), guessed / self.joint_units, [0.0]], axis=None
        )
        # The mean of each joint's own inertia, M's diagonal, is this times x.
        self.own_inertias = self.inertia_regressor(poses).mean(axis=0)

    def regressor(self, q: Floats, dq: Floats, ddq: Floats) -> Floats:
        """Y, (rows, n, size of x): the logged torques are Y·x, but for their latency."""
        rows, n = q.shape
        by_entry = regressor.link_regressor(self.guess, q, dq, ddq).reshape(rows * n, n, 16)
        by_link = by_entry.swapaxes(0, 1) @ self._link_units.reshape(n, 10, 16).mT
        terms = np.stack([ddq, dq, direction(dq), np.ones_like(q)], axis=-1) * self.joint_units.T
        by_joint = terms[..., None] * np.eye(n)[:, None]
        parts = by_link.swapaxes(0, 1), by_joint, np.zeros((rows, n))
        return np.concatenate([part.reshape(rows, n, -1) for part in parts], axis=-1)

    def gravity_regressor(self, q: Floats) -> Floats:
        """g = this·x."""
        return np.asarray(self.regressor(q, 0 * q, 0 * q) * (self.kind == LINK))

    def inertia_regressor(self, q: Floats) -> Floats:
        """M's diagonal = this·x."""
        rows = [
            self.regressor(q, 0 * q, 0 * q + one)[:, joint]
            for joint, one in enumerate(np.eye(self.guess.n_links))
        ]
        return np.stack(rows, axis=1) - self.regressor(q, 0 * q, 0 * q)

    def values(self, x: Floats) -> dict[str, Floats]:
        """The arm's fitted arguments, and `offset`."""
        pseudo = np.einsum("nk,nkab->nab", x[self.links].reshape(-1, 10), self._link_units)
        joints = x[self.joints].reshape(4, -1) * self.joint_units
        return regressor.inertial_arguments(self.guess, pseudo) | dict(
            zip(JOINT_TERMS, joints, strict=True)
        )

    def model(self, x: Floats) -> Model:
        values = self.values(x)
        offsets = values.pop("offset")
        return Model(self.guess.replace(**values), offsets, float(x[-1]) * self.latency_unit)

    def rounded_model(self, x: Floats) -> Model:
        """With six digits, and no negligible losses or offsets."""
        values = self.values(np.where((np.abs(x) < _NEGLIGIBLE) & (self.kind != LINK), 0.0, x))
        values = {name: _six_digits(each.round(12)) + 0.0 for name, each in values.items()}
        offsets = values.pop("offset")
        return Model(self.guess.replace(**values), offsets, round(self.model(x).latency, 4))


def direction(dq: Floats) -> Floats:
    """The sign of each speed, and 0 at rest."""
    return np.clip(dq / _CREEP, -1.0, 1.0)


_six_digits = np.vectorize(lambda value: float(f"{value:.6g}"))


def _broadened(guess: SerialArm, pseudo: Floats) -> Floats:
    """Each link's scale. A guess of thin rods or of massless links must not confine the fit."""
    sizes, axes = np.linalg.eigh(pseudo)
    extra = np.full(guess.n_links, 0.02 * guess.masses.sum())  # such as a payload
    radii = 0.2 * np.maximum(guess.lengths, guess.reach / guess.n_links)
    thickness = ((guess.masses + extra) * radii**2)[:, None, None] * np.diag([1.0, 1.0, 1.0, 0.0])
    possible = axes * sizes.clip(min=0)[:, None] @ axes.mT
    return np.asarray(possible + thickness + regressor.point_masses(extra, guess.geometry.links))
