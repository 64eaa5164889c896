"""A fit as a result, as tables, and as a page of measured against predicted torques and motion."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from arm_envs.compiled.jit import Array, Floats
from arm_envs.files import without_folders
from arm_envs.mechanics.arm_file import UNITS
from arm_envs.mechanics.serial_arm import SerialArm
from benchmarks.common.pages.charts import Chart, Series, plot
from benchmarks.common.pages.page import Section, describe_run, render_page
from benchmarks.common.terminal import Table, digits
from benchmarks.identification.findings import percent
from benchmarks.identification.fitting import simulation
from benchmarks.identification.fitting.fit import Fit, rms
from benchmarks.identification.fitting.parameters import JOINT_TERMS, Model
from benchmarks.identification.fitting.signals import Signals

_STYLES = {
    "measured": {"color": "black"},
    "guess": {"color": "tab:orange", "linestyle": ":"},
    "fitted": {"color": "tab:blue", "linestyle": "--"},
}
_TORQUES_SHOWN = 20.0  # s
_FREE_RUN = 2.0  # s


@dataclasses.dataclass(frozen=True)
class Identification:
    """An arm that was fitted to logs.

    Attributes:
        arm: the fitted arm.
        error_before, error_after: rad, of the guess and of a fit without the held-out rows. It is
            the RMS error of the angles at the end of held-out windows, each simulated from its
            measured start.
        latency: s by which the logged torques act late. `error_after` doesn't allow for it.
        loose: the parameters that the logs do not determine individually, such as "masses[0]".
        notes: warnings about the fit, and other findings.
        torque_offsets: N·m by which each joint's logged torque reads too high. The errors after
            the fit allow for them.
        torque_error_before, torque_error_after: N·m, the RMS error of the held-out torques.
        mass_matrix_error, gravity_error: bounds on the errors of M's diagonal and of g, as shares,
            for every pose within the joint limits.
    """

    arm: SerialArm
    error_before: float
    error_after: float
    latency: float
    loose: tuple[str, ...]
    notes: tuple[str, ...]
    torque_offsets: tuple[float, ...]
    torque_error_before: float
    torque_error_after: float
    mass_matrix_error: float
    gravity_error: float


@dataclasses.dataclass(frozen=True)
class Report:
    result: Identification
    fit: Fit

    def tables(self) -> list[Table]:
        return [*self._error_tables(), self._links(), self._joints(), self._excitation()]

    def page(self) -> str:
        notes = [without_folders(note).rstrip(".") + "." for note in self.result.notes]
        sections = [
            Section("Findings", points=notes),
            Section(
                "Held-out error",
                "A fifth of the logs, in short blocks, was left out of a trial fit. Torques are "
                "predicted from the measured motion. Angles are simulated from measured starts "
                "with the logged torques, which says little under a stiff position loop.",
                self._error_tables(),
            ),
            Section(
                "Measured and predicted torques",
                f"Up to {_TORQUES_SHOWN:g} s in which each joint moves the most, smoothed at 5 Hz.",
                charts=list(self._torque_charts()),
            ),
            Section("The arm", tables=[self._links(), self._joints(), self._excitation()]),
        ]
        if simulation.torques_decide_the_motion(self.fit.judged.signals, self.fit.model):
            text = (
                f"The most active {_FREE_RUN:g} s of each joint, simulated from their start. "
                "Near an unstable pose, even the true arm would diverge from its log."
            )
            sections.append(
                Section("Measured and simulated motion", text, charts=[*self._free_runs()])
            )
        return render_page("An arm from its logs", describe_run(0, {}, ["scipy"]), sections)

    def _error_tables(self) -> list[Table]:
        def table(title: str, errors: dict[str, Floats], unit: float, notes: list[str]) -> Table:
            rows = [
                [name, *(digits(rms(part) / unit) for part in (each, *each.T))]
                for name, each in errors.items()
            ]
            return Table(title, ["", "all", *map(str, range(fit.model.arm.n_links))], rows, notes)

        fit = self.fit
        title = "RMS error of each joint's held-out"
        notes = []
        if fit.judged.rest.mean() > 0.2:
            notes.append("A joint at rest bears any torque up to its friction, which counts here.")
        ahead = f"after {simulation.HORIZON:g} s"
        return [
            table(f"{title} torques, in N·m", fit.torque_errors, 1.0, notes),
            table(f"{title} angles {ahead}, in mrad", fit.angle_errors, 1e-3, []),
        ]

    def _links(self) -> Table:
        guess = self.fit.judged.parameters.guess
        names = [
            name for name in ("masses", "com", "com_offset", "inertias") if hasattr(guess, name)
        ]

        def cell(values: Floats, name: str, link: int, is_fitted: bool) -> str:
            shown = np.diagonal(values[link]) if values.ndim == 3 else np.ravel(values[link])
            is_loose = is_fitted and f"{name}[{link}]" in self.result.loose
            return ", ".join(f"{round(x, 6) + 0:.3g}" for x in shown) + (" ?" if is_loose else "  ")

        rows = [
            [f"{link} {which}", *(cell(getattr(arm, n), n, link, arm is not guess) for n in names)]
            for link in range(guess.n_links)
            for which, arm in (("guess", guess), ("fitted", self.fit.model.arm))
        ]
        notes = []
        if any(cell.endswith("?") for row in rows for cell in row):
            notes.append(
                "? The logs do not determine this, or only its sum with others. "
                "It is as near the guess as they allow."
            )
        if guess.inertias.ndim == 3:
            notes.append("Of each inertia tensor, the diagonal is shown.")
        return Table("Links", ["", *(f"{name}, {UNITS[name]}" for name in names)], rows, notes)

    def _joints(self) -> Table:
        arm = self.fit.model.arm
        bounds = self.fit.uncertainty.joint_terms
        values = [arm.armature, arm.damping, arm.friction, self.fit.model.offsets]
        columns = [
            [f"{value:.3g} ± {bound:.2g}" for value, bound in zip(each, bounds[name], strict=True)]
            for name, each in zip(JOINT_TERMS, values, strict=True)
        ]
        header = ["", *(f"{name}, {UNITS.get(name, 'N·m')}" for name in JOINT_TERMS)]
        return Table("Joints, as fitted", header, list(zip(self._names(), *columns, strict=True)))

    def _excitation(self) -> Table:
        samples = self.fit.judged
        uncertainty = self.fit.uncertainty
        columns = {
            "range, rad": map(digits, np.ptp(samples.q, axis=0)),
            "speed, rad/s": map(digits, np.quantile(np.abs(samples.dq), 0.99, axis=0)),
            "acceleration, rad/s²": map(digits, np.quantile(np.abs(samples.ddq), 0.99, axis=0)),
            "M within": map(percent, uncertainty.inertias),
            "g within, N·m": map(digits, uncertainty.gravity),
        }
        rows = list(zip(self._names(), *columns.values(), strict=True))
        return Table("The logged motion, and what it determines", ["", *columns], rows)

    def _names(self) -> list[str]:
        names = enumerate(self.fit.model.arm.joint_names)
        return [f"{joint} {name}".removesuffix(f" joint{joint}") for joint, name in names]

    def _torque_charts(self) -> Iterator[Chart]:
        samples = self.fit.judged
        signals = self.fit.judged.signals
        torques = {
            "measured": samples.torques(self.fit.model.latency),
            "guess": samples.regressor @ samples.parameters.guessed,
            "fitted": samples.regressor @ self.fit.x,
        }
        for joint, name in enumerate(self._names()):
            rows = _most_active(signals, joint, _TORQUES_SHOWN)
            shown = (samples.middles >= rows[0]) & (samples.middles <= rows[-1])
            time = signals.time[samples.middles[shown]]
            series = {which: (time, each[shown, joint]) for which, each in torques.items()}
            if shown.any():
                yield _chart(signals, rows, name, series, ylabel="N·m")

    def _free_runs(self) -> Iterator[Chart]:
        signals = self.fit.judged.signals
        guess = self.fit.judged.parameters.guess
        models = {"guess": Model(guess, 0 * self.fit.model.offsets), "fitted": self.fit.model}
        for joint, name in enumerate(self._names()):
            rows = _most_active(signals, joint, _FREE_RUN)
            time = signals.time[rows[1:]]
            measured = signals.q[rows[1:], joint]
            series = {"measured": (time, measured)} | {
                which: (
                    time,
                    measured + simulation.angle_errors(signals, rows[None], model)[0, :, joint],
                )
                for which, model in models.items()
            }
            margin = 0.5 * np.ptp(measured) + 0.01
            limits = measured.min() - margin, measured.max() + margin
            yield _chart(signals, rows, name, series, ylabel="rad", ylim=limits)


def _most_active(signals: Signals, joint: int, seconds: float) -> Array:
    """The rows of the unbroken stretch, up to so long, in which a joint travels farthest."""
    travel = np.cumsum(np.abs(signals.dq[:, joint]))
    first = np.arange(len(signals.time))
    ends = np.searchsorted(signals.segment, signals.segment, "right")
    last = np.minimum(first + round(seconds / signals.step), ends - 1)
    best = np.argmax(travel[last] - travel[first])
    return np.arange(best, last[best] + 1)


def _chart(signals: Signals, rows: Array, joint: str, series: Series, **axis: Any) -> Chart:
    log, line = signals.origin(rows[0])
    caption = f"Joint {joint}. {log.path.name}, from line {line}."
    return plot(caption, series, _STYLES, xlabel="s into the log", **axis)
