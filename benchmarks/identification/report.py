"""A fit as tables, and as a page with measured against simulated motion."""

from collections.abc import Iterator

import numpy as np

from arm_envs import Arm
from arm_envs.compiled.jit import Floats
from benchmarks.common.console.tables import Table, digits
from benchmarks.common.pages.charts import Chart, plot
from benchmarks.common.pages.data import describe_run
from benchmarks.common.pages.page import Section, render_page
from benchmarks.common.tasks.arm_file import UNITS
from benchmarks.identification.replay import Replay
from benchmarks.identification.result import Identification, final_error
from benchmarks.identification.unknowns import FITTED
from benchmarks.identification.windows import Windows, cut

_STYLES = {
    "measured": {"color": "black"},
    "constant speed": {"color": "0.6", "linestyle": ":"},
    "guess": {"color": "tab:orange", "linestyle": ":"},
    "fitted": {"color": "tab:blue", "linestyle": "--"},
    "fitted, with latency": {"color": "tab:green", "linestyle": "-."},
}
_FREE_RUN = 2.0  # s
_MOST_RUNS = 6


def tables(
    result: Identification, guess: Arm, held_out: Windows, errors: dict[str, Floats]
) -> list[Table]:
    joints = range(guess.n_links)
    rows = []
    for name, each in errors.items():
        median = np.median(np.sqrt(np.mean(each[:, -1] ** 2, axis=1)))
        figures = [final_error(each), median, *(final_error(each[..., j]) for j in joints)]
        rows.append([name, *(digits(1000 * figure) for figure in figures)])
    seconds = np.median(np.ptp(held_out.time, axis=1))
    error_table = Table(
        f"Error in mrad after {seconds:.1f} s, in {len(held_out):,} held-out windows",
        ["", "RMS", "median", *(f"RMS q{joint}" for joint in joints)],
        rows,
    )

    def change(name: str, link: int) -> list[str]:
        before, after = (f"{getattr(arm, name)[link]:.4g}" for arm in (guess, result.arm))
        return [before, after + (" ?" if f"{name}[{link}]" in result.loose else "  ")]

    parameters = Table(
        "Parameters",
        ["", *(f"{which} {link}" for link in joints for which in ("guess", "fitted"))],
        [
            [f"{name}, {UNITS[name]}", *(cell for link in joints for cell in change(name, link))]
            for name in FITTED
        ],
        [
            "? The logs do not determine this, or only its sum with others. "
            "It is as near the guess as they allow."
        ]
        * bool(result.loose),
    )
    return [error_table, parameters]


def page(result: Identification, guess: Arm, held_out: Windows, errors: dict[str, Floats]) -> str:
    error_table, parameters = tables(result, guess, held_out, errors)
    sections = [
        Section(
            "Held-out error",
            "A fifth of the logs, in short blocks, was not fitted. Each window of it is "
            "simulated from its measured start with the logged torques.",
            [Table(error_table.title, error_table.header, error_table.rows, result.notes)],
            [_growth(held_out, errors), _spread(errors)],
        ),
        Section("The arm", tables=[parameters]),
        Section(
            "Measured and simulated motion",
            f"The most active {_FREE_RUN:g} s of each log, simulated from their start with no "
            "correction. They span fitted and held-out rows. Near an unstable pose, even the true "
            "arm would diverge from its log.",
            charts=list(_free_runs(result, guess, held_out)),
        ),
    ]
    return render_page("An arm from its logs", describe_run(0, {}, ["scipy"]), sections)


def _growth(held_out: Windows, errors: dict[str, Floats]) -> Chart:
    ahead = np.mean(held_out.time - held_out.time[:, :1], axis=0)[1:]
    series = {
        name: (ahead, 1e-3 + 1000 * np.sqrt(np.mean(each[:, 1:] ** 2, axis=(0, 2))))
        for name, each in errors.items()
    }
    caption = "How the error grows within a window."
    return plot(caption, series, _STYLES, xlabel="s ahead", ylabel="RMS, mrad", yscale="log")


def _spread(errors: dict[str, Floats]) -> Chart:
    shares = np.linspace(0, 100, 101)
    series = {
        name: (shares, 1e-3 + 1000 * np.percentile(np.abs(each[:, -1]).max(axis=1), shares))
        for name, each in errors.items()
    }
    caption = (
        "The worst joint's error at the end of each window, from the best window to the worst."
    )
    return plot(caption, series, _STYLES, xlabel="% of windows", ylabel="mrad", yscale="log")


def _free_runs(result: Identification, guess: Arm, held_out: Windows) -> Iterator[Chart]:
    timeline = held_out.timeline
    longest: dict[object, tuple[int, int]] = {}
    edges = np.searchsorted(timeline.sources[:, 0], np.arange(len(timeline.segments) + 1))
    for index in np.argsort(np.diff(edges)):
        longest[timeline.segments[index].path] = edges[index], edges[index + 1] - 1
    for span in sorted(longest.values())[:_MOST_RUNS]:
        windows = cut(timeline, np.array([span]), _FREE_RUN, guess)
        if not len(windows):
            continue
        run = windows.only([windows.motion().argmax()])
        log, row = timeline.origin(run.rows[0, 0])
        time, measured = run.time[0] - run.time[0, 0] + log.time[row], run.states[0]
        motions = {
            "measured": measured,
            "guess": measured + Replay(run, guess).errors(guess)[0],
            "fitted": measured + Replay(run, result.arm).errors(result.arm, result.latency)[0],
        }
        for joint in range(guess.n_links):
            low, high = measured[:, joint].min(), measured[:, joint].max()
            margin = 0.5 * (high - low) + 0.01
            yield plot(
                f"Joint {joint}. {log.path.name}, from line {log.lines[row]}.",
                {name: (time, motion[:, joint]) for name, motion in motions.items()},
                _STYLES,
                xlabel="s into the log",
                ylabel=f"q{joint}, rad",
                ylim=(low - margin, high + margin),
            )
