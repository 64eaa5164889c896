"""The equation of motion, Y·x = u, with both sides averaged over short windows of the logs.

Averaging after Y is computed keeps the equation exact, while it removes most of the noise that
differentiating the angles brings.

x holds ten numbers for each link's pseudo-inertia; then each joint's armature, damping, dry
friction and torque offset; and last the torques' latency. In its units, a rough guess is off by 1.

A link's pseudo-inertia is ∫ p·pᵀ dm over its points p = (x, y, z, 1). It holds the link's mass,
first moment and second moments, and a body can have it exactly if it is positive definite.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import convolve1d, uniform_filter1d

from arm_envs.compiled.jit import Array, Floats
from arm_envs.mechanics.serial_arm import SerialArm
from benchmarks.identification.fitting.signals import Signals, at_most

LINK, ARMATURE, DAMPING, FRICTION, OFFSET, LATENCY = range(6)  # the kinds of x's entries
_JOINT_TERMS = ("armature", "damping", "friction", "offset")
MAX_LATENCY = 0.15  # s, either way
LATENCY_UNIT = 0.02  # s
THINNEST = 2e-4  # of a link's scale, so that it is still a possible body after rounding
_NEGLIGIBLE = 1e-3
_MOST_NUMBERS = 2e7  # in all samples' Y, which keeps memory within about a gigabyte
_CREEP = 1e-3  # rad/s, below which a joint is at rest
_REVERSAL = 0.05  # s: a joint that keeps no direction for this long may be stuck
_AT_A_STOP = 0.02  # rad

# An orthonormal basis of the symmetric 4 × 4 matrices, and the unit matrix in it.
BASIS = np.zeros((10, 4, 4))
BASIS[(np.arange(10), *np.triu_indices(4))] = 1.0
BASIS = (BASIS + BASIS.mT) / np.linalg.norm(BASIS + BASIS.mT, axis=(1, 2), keepdims=True)
IDENTITY = np.einsum("kaa", BASIS)


class Model(NamedTuple):
    """The logged commands act `latency` s late, and read too high by `offsets`."""

    arm: SerialArm
    latency: float = 0.0
    offsets: Floats | float = 0.0


class Parameters:
    def __init__(self, guess: SerialArm, signals: Signals) -> None:
        self.guess = guess
        n = guess.n_links
        self.links = slice(10 * n)
        self.kind = np.repeat(np.arange(6), [10 * n, n, n, n, n, 1])
        size = len(self.kind)

        inertias = guess.geometry.inertias
        pseudo = _point_masses(guess.masses, guess.geometry.centres)
        pseudo[:, :3, :3] += _traces(inertias) / 2 - inertias
        roots = np.linalg.cholesky(_broadened(guess, pseudo))
        self._link_units = roots[:, None] @ BASIS @ roots[:, None].mT
        inverses = np.linalg.inv(roots)
        scaled = _at_least(THINNEST, inverses @ pseudo @ inverses.mT)

        # Model files seldom have a joint's losses and rotor, so the logs' torques set their scale.
        poses = at_most(signals.q, 32)
        inertia = own_inertias(guess, poses).mean(axis=0)
        swing = 0.75 * signals.usual(signals.ddq) + 1.0
        speed = signals.usual(signals.dq) + 0.5
        self.torques = torque = np.hypot(signals.usual(signals.u), 0.3 * inertia * swing)
        guessed = np.array([guess.armature, guess.damping, guess.friction, np.zeros(n)])
        usual = [0.1 * (inertia + torque / swing), 0.5 * torque / speed, 0.5 * torque, 0.2 * torque]
        units = guessed + usual
        # The _JOINT_TERMS are this times x.
        self.joint_terms = units[..., None] * np.eye(size)[10 * n : -1].reshape(4, n, size)
        self.guessed = np.concatenate(
            [np.einsum("nab,kab->nk", scaled, BASIS), guessed / units, [0.0]], axis=None
        )

        # Arms that are one unit apart in each entry. The last is the one that they differ from.
        possible = np.append(np.tile(IDENTITY, n), np.zeros(4 * n + 1)) + np.eye(size + 1, size)
        self._probes = [self.model(x * (self.kind != FRICTION)).arm for x in possible]
        # The mean of each joint's own inertia is this times x.
        self.own_inertias = self.slopes(lambda arm: own_inertias(arm, poses).mean(axis=0))

    def slopes(self, function: Callable[[SerialArm], Floats]) -> Floats:
        """Y, such that function(arm) = Y·x, for a quantity that is linear. It has no friction."""
        values = np.stack([function(arm) for arm in self._probes], axis=-1)
        return values[..., :-1] - values[..., -1:]

    def values(self, x: Floats) -> dict[str, Floats]:
        """The arm's fitted arguments, and `offset`."""
        pseudo = np.einsum("nk,nkab->nab", x[self.links].reshape(-1, 10), self._link_units)
        masses = pseudo[:, 3, 3]
        centres = pseudo[:, :3, 3] / masses[:, None]
        second = (pseudo - _point_masses(masses, centres))[:, :3, :3]
        inertias = _traces(second) - (second + second.mT) / 2
        values = {"masses": masses, "com": centres, "inertias": inertias}
        if not self.guess.is_spatial:
            along, across, _ = centres.T
            values |= {"com": along, "com_offset": across, "inertias": inertias[:, 2, 2]}
        return values | dict(zip(_JOINT_TERMS, self.joint_terms @ x, strict=True))

    def model(self, x: Floats, is_rounded: bool = False) -> Model:
        """A rounded one has six digits, and no negligible losses or offsets."""
        values = self.values(x)
        latency = float(x[-1]) * LATENCY_UNIT
        if is_rounded:
            values = self.values(x * ((np.abs(x) > _NEGLIGIBLE) | (self.kind == LINK)))
            values = {name: six_digits(each) for name, each in values.items()}
            latency = round(latency, 4)
        offsets = values.pop("offset")
        return Model(self.guess.replace(**values), latency, offsets)


class Samples(NamedTuple):
    signals: Signals
    parameters: Parameters
    smooth_torques: Floats  # (all rows, n)
    # The rest have an entry for each sample.
    rows: Array  # (samples, rows in a window)
    middles: Array  # (samples,): the row in the middle
    regressor: Floats  # (samples, n, size of x)
    q: Floats  # (samples, n)
    dq: Floats
    ddq: Floats
    rest: Floats  # from 0 to 1: how much of the time friction may hold the joint, with any torque
    is_free: Array  # (samples, n): whether the joint is clear of its stops

    def only(self, is_wanted: Array) -> "Samples":
        """Those whose rows are all wanted."""
        kept = is_wanted[self.rows].all(axis=1)
        return Samples(*self[:3], *(each[kept] for each in self[3:]))

    def torques(self, latency: float = 0.0) -> Floats:
        """(samples, n). A row's torque is a mean until the next row, so it is half a step on."""
        late = np.clip(latency, -MAX_LATENCY, MAX_LATENCY) + self.signals.step / 2
        return self.signals.later(self.smooth_torques, self.middles, -late)

    def residuals(self, x: Floats) -> Floats:
        """Logged minus predicted torques, (samples, n)."""
        return self.torques(x[-1] * LATENCY_UNIT) - self.regressor @ x

    def jacobian(self, x: Floats) -> Floats:
        """How the residuals fall with x. Only the latency's column depends on x."""
        step = self.signals.step
        sooner, later = (self.torques(x[-1] * LATENCY_UNIT + shift) for shift in (-step, step))
        return np.dstack([self.regressor[..., :-1], (sooner - later) * LATENCY_UNIT / (2 * step)])


def sample(
    signals: Signals, parameters: Parameters, seconds: float, most: int | None = None
) -> Samples:
    """Over Hann windows that are so long."""
    length = max(round(seconds / signals.step / 2), 2) * 2 + 1
    kernel = np.hanning(length + 2)[1:-1]
    kernel /= kernel.sum()
    most = most or int(_MOST_NUMBERS / parameters.own_inertias.size)
    rows = at_most(signals.windows(length, length // 4), most)
    used, places = np.unique(rows, return_inverse=True)
    motion = signals.q[used], signals.dq[used], signals.ddq[used]

    direction = np.clip(signals.dq / _CREEP, -1, 1)
    _, _, friction, offsets = parameters.joint_terms
    regressor = parameters.slopes(lambda arm: kernel @ arm.inverse_dynamics(*motion)[places])
    regressor += (kernel @ direction[rows])[..., None] * friction + offsets

    width = max(round(_REVERSAL / signals.step / 2), 1) * 2 + 1
    rest = 1 - np.abs(uniform_filter1d(direction, width, axis=0))
    stops = np.array([[parameters.guess.min_angle], [parameters.guess.max_angle]])
    is_free = np.abs(signals.q - stops).min(axis=0) >= _AT_A_STOP
    return Samples(
        signals,
        parameters,
        convolve1d(signals.u, kernel, axis=0),
        rows,
        rows[:, length // 2],
        regressor,
        kernel @ signals.q[rows],
        kernel @ signals.dq[rows],
        kernel @ signals.ddq[rows],
        kernel @ rest[rows],
        is_free[rows].all(axis=1),
    )


def own_inertias(arm: SerialArm, q: Floats) -> Floats:
    """M's diagonal in each pose."""
    return arm.mass_matrix(q).diagonal(0, 1, 2)


six_digits = np.vectorize(lambda value: float(f"{round(value, 12) + 0:.6g}"))


def _point_masses(masses: Floats, points: Floats) -> Floats:
    """Their pseudo-inertias, (n, 4, 4)."""
    places = np.insert(points, 3, 1.0, axis=1)
    return np.einsum("n,na,nb->nab", masses, places, places)


def _traces(tensors: Floats) -> Floats:
    """Each one's trace, times the unit matrix."""
    return np.einsum("naa,bc->nbc", tensors, np.eye(3))


def _at_least(least: float, matrices: Floats) -> Floats:
    """With no smaller eigenvalue."""
    sizes, axes = np.linalg.eigh(matrices)
    return axes * sizes.clip(min=least)[:, None] @ axes.mT


def _broadened(guess: SerialArm, pseudo: Floats) -> Floats:
    """Each link's scale. A guess of thin rods or of massless links must not confine the fit."""
    extra = np.full(guess.n_links, 0.02 * guess.masses.sum())  # such as a payload
    radii = 0.2 * np.maximum(guess.lengths, guess.reach / guess.n_links)
    thickness = np.multiply.outer((guess.masses + extra) * radii**2, np.diag([1, 1, 1, 0]))
    return _at_least(0, pseudo) + thickness + _point_masses(extra, guess.geometry.links)
