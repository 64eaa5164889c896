"""From logs and a guess to a fitted arm, as one call."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from arm_envs.loading import MODEL_SUFFIXES, load_arm, load_model
from arm_envs.mechanics.arm import Arm
from arm_envs.mechanics.arm_file import write_arm
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.user_code import unmasked
from benchmarks.common.output import require_writable
from benchmarks.identification import findings
from benchmarks.identification.fitting.fit import Advance, Fit, fit_arm, rms
from benchmarks.identification.fitting.signals import resample
from benchmarks.identification.reading.log import Column, Layout, read_log
from benchmarks.identification.reading.segments import segments_of, speeds_agree
from benchmarks.identification.report import Identification, Report

File = str | os.PathLike[str]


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
) -> Identification:
    """Fit an arm's inertial terms, armature, damping and friction, as `arm-bench identify` does.

    Args:
        logs: CSV files. Each row's torques act until the next row.
        arm: the initial guess: an `Arm`, a `SpatialArm`, an arm file, or a URDF or MJCF file, whose
            angles the logs then have. All that is not fitted is kept, such as geometry and limits.
        out: an arm file to write, with a report beside it as .html. By default none is written.
        time, angles, speeds, torques: the columns' names, or their numbers from 0. By default time,
            q0, q1, …, dq0, … and u0, …. Speeds may be missing, and so may a passive joint's torque.
        time_unit: "s", "ms", "us" or "ns". By default the header's, as in "time [ms]", or else s.
        angle_unit: "rad", "deg" or "rev", likewise. Speeds are in this unit per second.
        signs, offsets: our q = signs·(the log's q) + offsets, in rad. Torques take the signs too.
        torque_scale: N·m for each unit in the torque columns, such as amps, for all joints or each.

    Returns:
        The `arm`, its errors on held-out rows, bounds on its M and g, the torques' `latency` and
        `torque_offsets`, the `loose` parameters that the logs do not determine, and `notes`.
        A planar arm has `own_angles` if the logs needed signs or offsets.

    Raises:
        ValueError: if a log cannot be read, or the fit is poor. No file is then written.
    """
    layout = Layout(
        time, angles, speeds, torques, time_unit, angle_unit, signs, offsets, torque_scale
    )
    return identify_with_report(logs, arm, out, layout, lambda _: None).result


def identify_with_report(
    logs: File | Sequence[File],
    arm: SerialArm | File,
    out: File | None,
    layout: Layout,
    advance: Advance,
) -> Report:
    paths = _paths(logs)
    arm_files = [Path(arm)] if isinstance(arm, str | os.PathLike) else []
    imported = None
    if arm_files and arm_files[0].suffix.lower() in MODEL_SUFFIXES:
        imported = load_model(arm_files[0])
    guess = imported.arm if imported else load_arm(arm)
    layout.check(guess.n_links)
    if out is not None:
        _require_free(Path(out), paths + arm_files)

    by_log = []
    for path in paths:
        by_log.append(segments_of(read_log(path, layout, guess, imported)))
        advance(0.2 / len(paths))
    segments = [each for log in by_log for each in log]
    if isinstance(guess, Arm) and any(each.is_converted for each in segments):
        guess = guess.replace(own_angles=True)
    signals = resample(segments, all(map(speeds_agree, by_log)), guess)
    try:
        with np.errstate(invalid="raise"):
            fit = fit_arm(signals, guess, lambda share: advance(0.8 * share))
    except (np.linalg.LinAlgError, FloatingPointError):
        raise ValueError(
            "The fit's equations differ too much in size to be solved. Check that the torques are "
            "in N·m (--torque-scale), and the guess's masses, lengths and losses in SI units"
        ) from None
    report = Report(_result(fit, np.size(layout.torque_scale) > 0), fit)
    if out is not None:
        write_arm(Path(out), report.result.arm, html=report.page())
    return report


def _result(fit: Fit, is_scaled: bool) -> Identification:
    model = fit.model
    uncertainty = fit.uncertainty
    signals = fit.judged.signals
    guess = fit.judged.parameters.guess
    stops = list(findings.beyond_stops(signals, guess))
    if poor := findings.why_poor(fit.regression) or findings.why_implausible(
        signals, guess, model, is_scaled
    ):
        raise ValueError(". ".join([f"The fit is poor, so no arm is given: {poor}", *stops]))
    problems = [*stops, *findings.turned_links(model.arm, guess), *findings.doubt(uncertainty)]
    notes = [findings.accuracy(uncertainty), *findings.missing_motion(fit.regression, uncertainty)]
    for problem in problems:
        warnings.warn(problem, stacklevel=2)
    return Identification(
        arm=model.arm,
        error_before=rms(fit.angle_errors["guess"]),
        error_after=rms(fit.angle_errors["fitted"]),
        latency=model.latency,
        loose=uncertainty.loose,
        notes=(*problems, *notes, *findings.other_findings(fit.regression, model)),
        torque_offsets=tuple(model.offsets.tolist()),
        torque_error_before=rms(fit.torque_errors["guess"]),
        torque_error_after=rms(fit.torque_errors["fitted"]),
        mass_matrix_error=uncertainty.mass_matrix_error,
        gravity_error=uncertainty.gravity_error,
    )


def _paths(logs: File | Sequence[File]) -> list[Path]:
    given = [logs] if isinstance(logs, str | os.PathLike) else list(logs)
    if not given or not all(isinstance(each, str | os.PathLike) for each in given):
        raise ValueError("Give one or more logs, as the paths of CSV files")
    # A log that is named twice would have its held-out rows fitted.
    return list({Path(each).resolve(): Path(each) for each in given}.values())


def _require_free(out: Path, inputs: list[Path]) -> None:
    if out.suffix.lower() != ".toml":
        raise ValueError(f"--out must be a .toml file; got {out}")
    written = [out, out.with_suffix(".html")]
    for path in written:
        if path.exists() and any(each.exists() and path.samefile(each) for each in inputs):
            raise ValueError(f"--out would overwrite {path}, which is an input: choose another")
    require_writable(out.parent, [path.name for path in written])
