"""Plots in one style. Each is drawn only when its image is asked for."""

import base64
import io
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import matplotlib
import numpy as np
import textalloc
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle
from matplotlib.scale import SymmetricalLogScale
from matplotlib.ticker import LogLocator

from arm_envs import Scene
from arm_envs.drawing.spatial.solids import nearest_points, solids_of

if TYPE_CHECKING:
    from benchmarks.common.episode import Episode
    from benchmarks.common.scoring.episodes import Pictured
    from benchmarks.common.tasks import TaskSetup

Series = Mapping[str, tuple[Any, Any]]  # x and y, by name
Styles = Mapping[str, dict[str, Any]]

_COLOURS = [*matplotlib.color_sequences["tab10"], "#1b2a6b", "#0b6b57", "#d9a400", "#222222"]
_GROUND = "#eef1f6"
_BOTH_WAYS = np.array([[-1], [1]])
_DASHES = ("-", "--", ":", "-.")
_MARKERS = "os^Dv"
_TOO_LONG = re.compile(r"^.+(?=.{28}$)")  # the start of a name, whose end tells the most
_DOTS = 100  # along a line, which names keep clear of
_FOR_PRINT = {"pdf.fonttype": 42, "savefig.dpi": 300}  # many publishers refuse Type 3 fonts


class Chart(NamedTuple):
    caption: str
    draw: Callable[[], Figure]
    size: Literal["large", "medium", "small"] = "large"

    def image(self, kind: str) -> bytes:
        """Warnings would be of glyphs that the font lacks, in users' names."""
        buffer = io.BytesIO()
        with warnings.catch_warnings(action="ignore"), matplotlib.rc_context(_FOR_PRINT):  # type: ignore[arg-type]
            self.draw().savefig(buffer, format=kind, metadata={"Date": None, "Creator": None})
        return buffer.getvalue()

    def data_uri(self) -> str:
        return "data:image/svg+xml;base64," + base64.b64encode(self.image("svg")).decode()


def styles_for(names: Iterable[str]) -> Styles:
    """Forms of one thing, such as `pd` and `pd:adaptive`, share a colour."""
    forms: dict[str, list[str]] = {}
    for name in dict.fromkeys(names):
        forms.setdefault(name.partition(":")[0], []).append(name)
    styles = {}
    for family, members in enumerate(forms.values()):
        for form, name in enumerate(members, family // len(_COLOURS)):
            styles[name] = {
                "color": _COLOURS[family % len(_COLOURS)],
                "linestyle": _DASHES[form % len(_DASHES)],
                "marker": _MARKERS[form % len(_MARKERS)],
            }
    return styles


def plot(caption: str, series: Series, styles: Styles | None = None, **options: Any) -> Chart:
    return Chart(caption, lambda: draw(series, styles, **options))


def draw(
    series: Series, styles: Styles | None = None, *, level: float | None = None, **axis: Any
) -> Figure:
    """Lines, or points for series of one. `level` draws a line, and `axis` goes to `Axes.set`."""
    figure = Figure((6.0, max(3.9, 0.25 * len(series))))
    axes = figure.subplots()
    styles = styles or styles_for(series)
    for name, (x, y) in series.items():
        size = 7 if np.size(x) == 1 else 4 if np.size(x) <= 16 else 0
        axes.plot(x, y, markersize=size, **styles[name])
    if level is not None:
        axes.axhline(level, color="0.4", linewidth=0.8, linestyle=(0, (6, 4)))
    axes.margins(0.1)  # room for names
    if "yscale" in axis:  # first, so that the limits are found on that scale
        axes.set_yscale(axis.pop("yscale"))
        axes.autoscale(axis="y")
    axes.set(**axis)
    for scale in (axes.xaxis, axes.yaxis):
        if scale.get_scale() != "linear":
            scale.set_major_formatter("{x:g}")
        if scale.get_scale() == "log":  # ticks take most of a chart's time, so all have a number
            low, high = scale.get_view_interval()
            scale.set_minor_locator(LogLocator(subs=(2, 5) if high < 150 * low else ()))
            scale.set_minor_formatter("{x:g}")
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    figure.tight_layout(pad=0.4)
    _label(axes, dict(zip(series, axes.lines, strict=False)))
    return figure


def _label(axes: Axes, lines: Mapping[str, Line2D]) -> None:
    """Name each series where it lies farthest from the others. The layout must be final."""
    traces = {name: dots for name, line in lines.items() if len(dots := _dots(axes, line))}
    if not traces:
        return
    drawn = np.vstack(list(traces.values()))
    anchors = np.empty((0, 2))
    for own in traces.values():
        # Earlier names count too, so that those of lines that coincide spread out.
        crowd = _nearness(own, drawn, 8) / _nearness(own, own, 8) + _nearness(own, anchors, 50)
        anchors = np.vstack([anchors, own[crowd.argmin()]])
    to_data = axes.transData.inverted().transform
    x, y = to_data(anchors).T
    x_drawn, y_drawn = to_data(drawn).T
    colours = [0.8 * np.array(to_rgb(lines[name].get_color())) for name in traces]
    axes.autoscale(False)  # or the leader lines would move the view
    textalloc.allocate(
        axes,
        x,
        y,
        [_TOO_LONG.sub("…", name) for name in traces],
        x_scatter=x_drawn,
        y_scatter=y_drawn,
        scatter_sizes=np.full(len(drawn), 3.0),  # type: ignore[arg-type]  # pixels
        textsize=8.5,
        textcolor=colours,
        linecolor=colours,
        linewidth=0.6,
        margin=0.004,
        max_distance=0.7,
        nbr_candidates=1000,
        parse_math=False,
    )


def _dots(axes: Axes, line: Line2D) -> np.ndarray:
    """Pixels at equal distances along the part of a line that is in view."""
    dots = axes.transData.transform(line.get_xydata())
    if (lengths := np.nan_to_num(np.hypot(*np.diff(dots, axis=0).T), posinf=0)).any():  # 0 in a gap
        along = np.cumsum([0, *lengths])
        at = np.linspace(0, along[-1], _DOTS)
        dots = np.column_stack([np.interp(at, along, values) for values in dots.T])
    return np.array([dot for dot in dots if axes.bbox.padded(1).contains(*dot)])


def _nearness(dots: np.ndarray, others: np.ndarray, pixels: float) -> np.ndarray:
    """For each dot, a sum over the others: 1 for one on it, and 1/e for one so many pixels off."""
    return np.exp(-np.linalg.norm(dots[:, None] - others, axis=2) / pixels).sum(axis=1)


def signed_log_axis(values: np.ndarray) -> dict[str, Any]:
    """Options for a y axis that is logarithmic on either side of 0, if the sizes differ widely."""
    sizes = np.abs(values[values != 0])
    if not len(sizes) or sizes.max() < 100 * sizes.min():
        return {}
    linear_below = 10 ** np.floor(np.log10(max(sizes.min(), 1e-9 * sizes.max())))
    return {"yscale": SymmetricalLogScale(None, linthresh=linear_below)}


def joint_traces(task: "TaskSetup", episodes: Mapping[str, "Episode"]) -> list[Chart]:
    """For each caption, each joint's angles above and its torques below.

    The charts share one figure, as making its axes takes longer than drawing them.
    """
    figure = Figure((2.7, 2.5))
    above, below = figure.subplots(2, sharex=True)
    figure.subplots_adjust(0.2, 0.1, 0.95, 0.97)
    end = task.dt * task.steps
    above.locator_params("y", nbins=3)
    below.set(ylim=(-108, 108), yticks=[-100, 0, 100])
    below.set(xlim=(0, end), xticks=[0, end], xticklabels=["0", f"{end:g} s"])
    for axes, name in ((above, "angle, rad"), (below, "torque, %")):
        axes.tick_params(labelsize=8, length=2, pad=1.5)
        axes.spines[["top", "right"]].set_visible(False)
        axes.set_ylabel(name, size=8, labelpad=0)

    def draw_one(episode: "Episode") -> Figure:
        shares = 100 * episode.u / np.maximum(task.arm.max_torque, 1e-30)
        held = np.insert(shares, 0, 0, axis=0)
        for axes, values, style in (above, episode.q, "default"), (below, held, "steps-pre"):
            for line in axes.lines:
                line.remove()
            axes.relim()
            axes.set_prop_cycle(color=_COLOURS)
            axes.plot(episode.time, values, drawstyle=style, linewidth=1.0)
        return figure

    return [Chart(caption, partial(draw_one, each), "medium") for caption, each in episodes.items()]


def hand_paths(caption: str, task: "TaskSetup", pictured: "Pictured") -> Chart:
    """The paths, from a dot to a cross, each with its scenery and dotted if it touched.

    A spatial arm's are seen from above and from the side, over its scene and its home pose.
    """
    return Chart(caption, lambda: _draw_paths(task, pictured), "small")


def _draw_paths(task: "TaskSetup", pictured: "Pictured") -> Figure:
    arm = task.arm
    joints = arm.joints(arm.home)
    points = []
    for episode, own in pictured:
        points += [episode.hand, own.get("target", episode.hand)]
        points += [each[:-1] + each[-1] * _BOTH_WAYS for each in own.get("circles", ())]
    if scene := task.definition.scene:
        near = nearest_points(solids_of(scene.obstacles), joints)
        points += [joints, near[np.linalg.norm(near - joints[0], axis=2) < arm.reach]]
    elif not task.scenario.starts:  # which keeps to a small part of the workspace
        points.append(joints[0] + arm.reach * _BOTH_WAYS)
    low = np.vstack(points).min(axis=0)
    high = np.vstack(points).max(axis=0)
    views = {"": [0, 1]}
    if scene:
        across = int(np.argmax((high - low)[:2]))  # the side that shows the most
        views = {"from above": [across, 1 - across], "from the side": [across, 2]}

    figure = Figure((2.4, 2.4 * len(views)))
    figure.subplots_adjust(0.02, 0.01, 0.98, 0.99, hspace=0.03)
    limits = (low + high) / 2 + 0.55 * (high - low).max() * _BOTH_WAYS
    for place, (name, view) in enumerate(views.items(), 1):
        x, y = limits.T[view]
        axes = figure.add_subplot(len(views), 1, place, xlim=x, ylim=y, xticks=[], yticks=[])
        axes.set_aspect(1)
        axes.spines[:].set_visible(False)
        axes.yaxis.set_inverted(view == [1, 0])  # with y to the right, x points down the page
        if scene:
            axes.set_facecolor(_GROUND)
            _outline_scene(axes, view, scene)
            axes.plot(*joints[:, view].T, color="#c9ced8", linewidth=5, solid_capstyle="round")
            axes.text(0.03, 0.97, name, transform=axes.transAxes, va="top", color="0.4", size=11)
        elif not task.scenario.starts:
            axes.add_artist(Circle((0, 0), arm.reach, color=_GROUND))
        for (episode, own), colour in zip(pictured, _COLOURS, strict=False):
            for circle in own.get("circles", ()):
                axes.add_artist(Circle(circle[view], circle[-1], color=colour, alpha=0.3, lw=0))
            if "path" in own:
                axes.plot(*own["path"][:, view].T, color=colour, linewidth=4.5, alpha=0.25)
            elif (aims := own.get("target", own.get("marks"))) is not None:
                axes.plot(*aims[..., view].T, "x", color=colour)
            style = "o:" if np.any(episode.info.get("cost")) else "o-"
            axes.plot(*episode.hand[:, view].T, style, color=colour, lw=1.2, ms=3, markevery=[0])
    return figure


def _outline_scene(axes: Axes, view: list[int], scene: Scene) -> None:
    """An obstacle's outline goes through its points that are nearest to a ring far around it."""
    turn = np.linspace(0, 2 * np.pi, 90)
    ring = 1e9 * np.column_stack([np.cos(turn), np.sin(turn)]) @ np.eye(3)[view]
    for points in nearest_points(solids_of(scene.obstacles), ring)[..., view]:
        corners = points[np.diff(points, axis=0, prepend=np.inf).any(axis=1)]
        axes.fill(*corners.T, facecolor="#5a647814", edgecolor="0.55", linewidth=0.6)
    if scene.floor is not None and 2 in view:
        axes.axhline(scene.floor, color="0.55", linewidth=0.6, zorder=1)
