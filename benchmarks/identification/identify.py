"""From logs and a guess to a fitted arm, as one call."""

import dataclasses
import math
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from arm_envs.loading import MODEL_SUFFIXES, load_arm, load_model
from arm_envs.mechanics.arm_file import write_arm
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.registration import DT
from arm_envs.user_code import unmasked
from benchmarks.common.output import require_out
from benchmarks.common.terminal import Table
from benchmarks.identification import findings, report
from benchmarks.identification.fitting.servos import ServoFit, fit_servos
from benchmarks.identification.fitting.signals import resample
from benchmarks.identification.fitting.simulation import rms
from benchmarks.identification.fitting.torques import TorqueFit
from benchmarks.identification.reading.log import Column, Layout, read_log
from benchmarks.identification.reading.segments import segments_of, speeds_agree

File = str | os.PathLike[str]


@dataclasses.dataclass(frozen=True)
class Identification:
    """An arm that was fitted to logs.

    Attributes:
        arm: the fitted arm.
        error_before, error_after: rad, the RMS error of held-out angles, for the guess and for a
            fit without them. It is infinite if the simulation diverged. Under torques it is taken
            0.2 s from a measured start, and without the latency.
        latency: s by which the logged commands act late.
        action, dt: to simulate the arm with: "torque" or "position", and the logs' period in s, or
            0.02 if they have 100 Hz or more.
        loose: the parameters that the logs do not determine individually, such as "masses[0]".
        notes: warnings about the fit, and other findings.
        tables: the report's.
        torque_offsets: N·m by which each joint's logged torque reads too high. The errors after
            the fit allow for them.
        torque_error_before, torque_error_after: N·m, the RMS error of the held-out torques.
        mass_matrix_error, gravity_error: bounds on the errors of M's diagonal and of g, as shares,
            for every pose within the joint limits. Set-points give no bound.
    """

    arm: SerialArm
    error_before: float
    error_after: float
    latency: float
    action: str
    dt: float
    loose: tuple[str, ...]
    notes: tuple[str, ...]
    tables: list[Table] = dataclasses.field(repr=False)
    torque_offsets: tuple[float, ...] = ()
    torque_error_before: float = math.nan
    torque_error_after: float = math.nan
    mass_matrix_error: float = math.inf
    gravity_error: float = math.inf


@unmasked()
def identify(
    logs: File | Sequence[File],
    arm: SerialArm | File,
    *,
    out: File | None = None,
    time: Column = "time",
    angles: Sequence[Column] = (),
    speeds: Sequence[Column] = (),
    torques: Sequence[Column] = (),
    time_unit: str | None = None,
    angle_unit: str | None = None,
    signs: Sequence[float] = (),
    offsets: Sequence[float] = (),
    torque_scale: float | Sequence[float] = (),
    setpoints: Sequence[Column] = (),
    calibration: File | None = None,
) -> Identification:
    """Fit an arm to logs of the real one, as `arm-bench identify` does.

    Torques give its inertial terms, armature, damping and friction. Set-points give its servos'
    gains and its friction.

    Args:
        logs: CSV files, or folders of LeRobot datasets. A row's commands act until the next row.
        arm: the initial guess: an arm, a stock arm's name, an arm file, or a URDF or MJCF file,
            whose angles the logs then have. All that is not fitted is kept, such as the geometry.
        out: an arm file to write, with a report beside it as .html. By default none is written.
        time, angles, speeds, torques, setpoints: a CSV file's columns, by name or by number from 0.
            By default time, q0, q1, …, dq0, …, and u0, … or else set0, …. Speeds may be missing,
            and so may a passive joint's torque.
        time_unit: "s", "ms", "us" or "ns". By default the header's, as in "time [ms]", or else s.
        angle_unit: "rad", "deg" or "rev", likewise. It is also that of set-points and speeds.
        signs, offsets: our q = signs·(the log's q) + offsets, in rad. Torques take the signs too.
        torque_scale: N·m for each unit in the torque columns, such as amps, for all joints or each.
        calibration: LeRobot's file for the robot, if a dataset's angles run from -100 to 100.

    Returns:
        The `arm`, its errors on held-out rows, bounds on its M and g, the commands' `latency`, the
        `loose` parameters that the logs do not determine, and `notes`. A planar arm has
        `own_angles` if the logs needed signs or offsets.

    Raises:
        ValueError: if a log cannot be read, or the fit is poor. No file is then written.
    """
    layout = Layout(
        time,
        angles,
        speeds,
        torques,
        setpoints,
        time_unit,
        angle_unit,
        signs,
        offsets,
        torque_scale,
        Path(calibration) if calibration else None,
    )
    paths = _paths(logs)
    if calibration and not any(map(Path.is_dir, paths)):
        raise ValueError("--calibration is for the folder of a LeRobot dataset")
    arm_file = Path(arm if isinstance(arm, str | os.PathLike) else "")
    imported = load_model(arm_file) if arm_file.suffix.lower() in MODEL_SUFFIXES else None
    guess = imported.arm if imported else load_arm(arm)
    layout.check(guess.n_links)
    if out is not None:
        _require_free(Path(out), [*paths, arm_file])

    by_log = [segments_of(read_log(path, layout, guess, imported)) for path in paths]
    segments = [each for log in by_log for each in log]
    if len({each.has_setpoints for each in segments}) > 1:
        raise ValueError("Some logs have torques, and others set-points: fit one kind at a time")
    if not guess.is_spatial and any(each.is_converted for each in segments):
        guess = guess.replace(own_angles=True)
    signals = resample(segments, all(map(speeds_agree, by_log)), guess)

    fit: report.Fit
    if signals.has_setpoints:
        fit = fit_servos(signals, guess)
        notes = findings.of_servos(signals, guess, fit)
    else:
        try:
            with np.errstate(invalid="raise"):
                fit = TorqueFit(signals, guess)
        except (np.linalg.LinAlgError, FloatingPointError):
            raise ValueError(
                "The fit's equations differ too much in size to be solved. Check that the torques "
                "are in N·m (--torque-scale), and the guess's masses, lengths and losses in SI "
                "units"
            ) from None
        notes = findings.of_torques(signals, guess, fit, is_scaled=np.size(torque_scale) > 0)
    rate = round(1 / signals.period)
    result = Identification(
        fit.model.arm,
        rms(fit.angle_errors["guess"]),
        rms(fit.angle_errors["fitted"]),
        fit.model.latency,
        "position" if signals.has_setpoints else "torque",
        1 / rate if rate < 100 else DT,
        fit.loose,
        tuple(notes),
        list(report.tables(guess, fit)),
    )
    if out is not None:
        page = report.page(signals, guess, fit, notes, result.tables)
        write_arm(Path(out), result.arm, html=page)
    if isinstance(fit, ServoFit):
        return result
    return dataclasses.replace(
        result,
        torque_offsets=tuple(np.ravel(fit.model.offsets).tolist()),
        torque_error_before=rms(fit.torque_errors["guess"]),
        torque_error_after=rms(fit.torque_errors["fitted"]),
        mass_matrix_error=fit.uncertainty.mass_matrix_error,
        gravity_error=fit.uncertainty.gravity_error,
    )


def _paths(logs: File | Sequence[File]) -> list[Path]:
    given = [logs] if isinstance(logs, str | os.PathLike) else list(logs)
    if not given or not all(isinstance(each, str | os.PathLike) for each in given):
        raise ValueError("Give one or more logs, as the paths of CSV files or of datasets")
    # A log that is named twice would have its held-out rows fitted.
    return list({path.resolve(): path for path in map(Path, given)}.values())


def _require_free(out: Path, inputs: list[Path]) -> None:
    require_out(out, ".toml", ".html")
    for path in filter(Path.exists, [out, out.with_suffix(".html")]):
        if any(map(path.samefile, filter(Path.exists, inputs))):
            raise ValueError(f"--out would overwrite {path}, which is an input: choose another")
