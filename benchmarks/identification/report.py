"""A fit as tables, and as a page that plots its predictions against the logs."""

from collections.abc import Iterator, Mapping

import numpy as np

from arm_envs.compiled.jit import Array, Floats
from arm_envs.files import without_folders
from arm_envs.mechanics.arm_file import UNITS
from arm_envs.mechanics.serial_arm import SerialArm
from benchmarks.common.pages.charts import Chart, plot
from benchmarks.common.pages.page import Section, describe_run, render_page
from benchmarks.common.terminal import Table, digits
from benchmarks.identification.findings import percent
from benchmarks.identification.fitting.equation import Model
from benchmarks.identification.fitting.servos import SERVO_TERMS, ServoFit
from benchmarks.identification.fitting.signals import Signals
from benchmarks.identification.fitting.simulation import angle_errors, rms
from benchmarks.identification.fitting.torques import HORIZON, TorqueFit

Fit = ServoFit | TorqueFit

_STYLES = {
    "measured": {"color": "black"},
    "guess": {"color": "tab:orange", "linestyle": ":"},
    "fitted": {"color": "tab:blue", "linestyle": "--"},
}
_TORQUES_SHOWN = 20.0  # s
_ANGLES_SHOWN = 4.0  # s


def tables(guess: SerialArm, fit: Fit) -> Iterator[Table]:
    joints = guess.joint_names

    def errors(title: str, by_model: Mapping[str, Floats], scale: float, *notes: str) -> Table:
        rows = [
            [name, *(_size(scale * rms(part)) for part in (each, *each.T))]
            for name, each in by_model.items()
        ]
        return Table(f"RMS error of the held-out {title}", ["", "all", *joints], rows, notes)

    def cell(arm: SerialArm, name: str, link: int) -> str:
        value = getattr(arm, name)[link]
        shown = np.diagonal(value) if np.ndim(value) == 2 else np.ravel(value)
        mark = " ?" if arm is not guess and f"{name}[{link}]" in fit.loose else "  "
        return ", ".join(f"{round(x, 6) + 0:.3g}" for x in shown) + mark

    def parameters(title: str, *names: str) -> Table:
        names = tuple(name for name in names if hasattr(guess, name))
        rows = [
            [f"{joint} {which}", *(cell(arm, name, link) for name in names)]
            for link, joint in enumerate(joints)
            for which, arm in (("guess", guess), ("fitted", fit.model.arm))
        ]
        note = "A ? marks what the logs do not determine. It is as near the guess as they allow."
        return Table(title, ["", *(f"{name}, {UNITS[name]}" for name in names)], rows, [note])

    if isinstance(fit, ServoFit):
        yield errors("angles under the replayed set-points, in °", fit.angle_errors, np.degrees(1))
        yield parameters("Servos", *SERVO_TERMS)
        return
    yield errors("torques, in N·m", fit.torque_errors, 1)
    note = "Constant speed is a baseline. If the arm was under stiff servos, go by the torques."
    yield errors(f"angles after {HORIZON:g} s, in mrad", fit.angle_errors, 1000, note)
    title = "Links, with the diagonal of each inertia tensor"
    yield parameters(title, "masses", "com", "com_offset", "inertias")
    yield parameters("Joints", "armature", "damping", "friction")
    bounds = map(percent, fit.uncertainty.inertias), map(digits, fit.uncertainty.gravity)
    rows = list(zip(joints, *bounds, strict=True))
    yield Table("Error bounds, in the logs' own N·m", ["", "M", "g, N·m"], rows)


def _size(error: float) -> str:
    return digits(error) if np.isfinite(error) else "diverged"


def page(
    signals: Signals, guess: SerialArm, fit: Fit, notes: list[str], tables: list[Table]
) -> str:
    if isinstance(fit, ServoFit):
        title = "Measured and replayed angles"
        text = "Each is simulated from its start with the logged set-points alone."
    else:
        title = "Measured and predicted torques"
        text = "They are predicted from the measured motion, and smoothed at 5 Hz."
    sections = [
        Section("Findings", points=[without_folders(note).rstrip(".") + "." for note in notes]),
        Section(
            title,
            f"The stretches in which each joint moves the most. {text}",
            charts=[_chart(signals, guess, fit, joint) for joint in range(guess.n_links)],
        ),
        Section(
            "The fit", "The errors are those of a trial fit, on rows that it has not seen.", tables
        ),
    ]
    return render_page("An arm from its logs", describe_run(0, {}, ["scipy"]), sections)


def _chart(signals: Signals, guess: SerialArm, fit: Fit, joint: int) -> Chart:
    if isinstance(fit, ServoFit):
        window = _most_active(signals, joint, _ANGLES_SHOWN)
        rows = window[1:]
        measured = signals.q[rows]
        before, after = (
            measured + angle_errors(signals, window[None], model)[0]
            for model in (Model(guess), fit.model)
        )
        curves = np.degrees([measured, before, after])
    else:
        samples = fit.judged
        window = _most_active(signals, joint, _TORQUES_SHOWN)
        shown = np.isin(samples.middles, window)
        rows = samples.middles[shown]
        before = samples.regressor @ samples.parameters.guessed
        after = samples.regressor @ fit.x
        curves = np.array([samples.torques(fit.model.latency), before, after])[:, shown]
    time = signals.step * (rows - window[0])
    series = {name: (time, each[:, joint]) for name, each in zip(_STYLES, curves, strict=True)}
    caption = f"{guess.joint_names[joint]}, from {without_folders(signals.where(window[0]))} on."
    unit = "degrees" if signals.has_setpoints else "N·m"
    return plot(caption, series, _STYLES, xlabel="s", ylabel=unit)


def _most_active(signals: Signals, joint: int, seconds: float) -> Array:
    """The rows of the unbroken stretch, up to so long, in which a joint travels farthest."""
    travel = np.cumsum(np.abs(signals.dq[:, joint]))
    last = signals.within_segment(np.arange(len(travel)), seconds).astype(int)
    best = np.argmax(travel[last] - travel)
    return np.arange(best, last[best] + 1)
