"""From logs and a guess to a fitted arm, as one call."""

import os
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from arm_envs import Arm
from arm_envs.files import write_atomically
from benchmarks.common.console.interrupts import unmasked
from benchmarks.common.console.output import require_writable
from benchmarks.common.console.tables import Table
from benchmarks.common.tasks.arm_file import write_arm
from benchmarks.common.tasks.task import choose_arm
from benchmarks.identification import report
from benchmarks.identification.diagnostics import bad_segments, warnings_about
from benchmarks.identification.fit import Fit, fit, most_windows
from benchmarks.identification.logs import STILL, Layout, read_log
from benchmarks.identification.result import Identification, final_error, predict
from benchmarks.identification.segments import segments_of, speeds_agree
from benchmarks.identification.uncertainty import Uncertainty, uncertainty_of
from benchmarks.identification.windows import HORIZON, Timeline, cut, hold_out, join

File = str | os.PathLike[str]
_FEWEST_WINDOWS = 6
_MOST_PLACES = 5


@unmasked()
def identify(
    logs: File | Sequence[File],
    arm: Arm | File,
    *,
    out: File | None = None,
    time: str = "time",
    angles: Sequence[str] = (),
    speeds: Sequence[str] = (),
    torques: Sequence[str] = (),
    time_unit: str | None = None,
    angle_unit: str | None = None,
    signs: Sequence[float] = (),
    offsets: Sequence[float] = (),
) -> Identification:
    """Fit an arm's inertial terms, armature, damping and friction, as `arm-bench identify` does.

    Args:
        logs: CSV files. Each row's torques act until the next row.
        arm: the initial guess, an `Arm` or a file. Its lengths, gravity, joint limits and
            `max_torque` are kept.
        out: an arm file to write, with a report beside it as .html. By default none is written.
        time, angles, speeds, torques: the columns' names. By default time, q0, q1, …, dq0, … and
            u0, …. Speeds may be missing, and so may a passive joint's torque.
        time_unit: "s", "ms", "us" or "ns". By default the header's, as in "time [ms]", or else s.
        angle_unit: "rad", "deg" or "rev", likewise. Speeds are in this unit per second.
        signs, offsets: our q = signs·(the log's q) + offsets, in rad. Torques take the signs too.

    Returns:
        The `arm`, `error_before` and `error_after` on held-out rows in rad, the torques' `latency`
        in s, the `loose` parameters that the logs do not determine, and `notes`.
    """
    layout = Layout(time, angles, speeds, torques, time_unit, angle_unit, signs, offsets)
    return identify_with_tables(logs, arm, out, layout)[0]


def identify_with_tables(
    logs: File | Sequence[File], arm: Arm | File, out: File | None, layout: Layout
) -> tuple[Identification, list[Table]]:
    paths = _paths(logs)
    if not isinstance(guess := choose_arm(arm), Arm):
        raise ValueError("identify fits only planar arms so far, and this arm is spatial")
    layout.check(guess.n_links)
    if out is not None:
        _require_free(Path(out), paths if isinstance(arm, Arm) else [*paths, Path(arm)])

    by_log = [segments_of(read_log(path, layout, guess)) for path in paths]
    timeline = join([each for log in by_log for each in log], all(map(speeds_agree, by_log)))
    fitted_spans, held_spans = hold_out(timeline)
    held_out = cut(timeline, held_spans, HORIZON, guess)
    _require_enough(timeline, len(cut(timeline, fitted_spans, HORIZON, guess)), len(held_out))

    found = fit(timeline, fitted_spans, guess)
    fitted, latency = found.unknowns.rounded_arm(found.x), found.unknowns.unpack(found.x)[1]
    uncertainty = uncertainty_of(found)
    latency = round(latency, 4) if abs(latency) > max(3 * uncertainty.latency, 5e-4) else 0.0
    errors = predict(held_out, guess, fitted, latency)
    problems = list(warnings_about(found, uncertainty, layout))
    for problem in problems:
        warnings.warn(problem, stacklevel=2)
    result = Identification(
        fitted,
        final_error(errors["guess"]),
        final_error(errors["fitted"]),
        latency,
        uncertainty.loose,
        (*problems, *_findings(found, uncertainty, latency)),
    )
    if out is not None:
        page = report.page(result, guess, held_out, errors)
        write_arm(Path(out), fitted)
        write_atomically(Path(out).with_suffix(".html"), page)
    return result, report.tables(result, guess, held_out, errors)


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


def _require_enough(timeline: Timeline, fitted: int, held_out: int) -> None:
    first = timeline.segments[0]
    if fitted < _FEWEST_WINDOWS or not held_out:
        raise ValueError(
            f"{first.where(0)} on: too little data is free of gaps to both fit and validate. "
            "Log at least 2 s and 100 rows, and better a minute"
        )
    spans = [
        np.ptp(np.quantile(each.q, [0.01, 0.99], axis=0), axis=0) for each in timeline.segments
    ]
    if np.max(spans) < STILL:
        raise ValueError(
            f"{first.where(0)} on: the arm barely moves ({np.max(spans):.2g} rad at most). "
            "Check the columns and their unit, or log wider moves"
        )


def _findings(found: Fit, uncertainty: Uncertainty, latency: float) -> Iterator[str]:
    windows = found.misfit.windows
    gravity = f" and g within {uncertainty.gravity_torque:.1%}" * bool(uncertainty.gravity_torque)
    yield (
        f"If noise is the only error, M is within {uncertainty.mass_matrix:.1%}{gravity} "
        "(one standard error)."
    )
    if latency > 0:
        yield (
            f"The torques act {1000 * latency:.1f} ms late, which the fit allows for. An arm file "
            f"has no latency: simulate it with Disturbances(latency={latency:g})."
        )
    if latency < 0:
        yield f"The torques are logged {-1000 * latency:.1f} ms after they act, as the fit allows."
    if not windows.timeline.has_speeds:
        yield (
            "Speeds are missing, or lag or differ from the angles' slopes, so the fit used angles "
            "alone. Held-out windows start at estimated speeds, which adds to their error."
        )
    if len(windows) == most_windows(found.unknowns.guess):
        yield f"The fit used {len(windows):,} windows, spread evenly over the logs."
    if places := bad_segments(found):
        more = f"; and {len(places) - _MOST_PLACES} more" * (len(places) > _MOST_PLACES)
        yield f"These fit badly, and counted for little: {'; '.join(places[:_MOST_PLACES])}{more}."
