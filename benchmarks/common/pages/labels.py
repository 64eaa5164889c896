"""Names beside their points and lines, and never on top of each other.

Each name takes the best spot that is still free, out of a fine grid over the plot: near its own
series, off the others, and off the leader lines drawn so far. Sizes here are in pixels.
"""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D

_SIZE = 8.5  # points
_GRID = 3
_GAP = 5  # from a name to what it names
_MARKER = 6  # a marker's radius, with a margin
_ANCHORS = 12  # places along a line that its name may point to
_CLEAR = 12  # a place this far from every other series cannot be mistaken for one of them
_LEADER_FROM = 9  # a name further off than this gets a leader line
# In pixels of distance: for a covered cell of each kind, and for another series at the anchor.
_LINE_COST, _MARKER_COST, _CROWD_COST = 8.0, 60.0, 80.0


def label_directly(axes: Axes, lines: Sequence[Line2D], names: Sequence[str]) -> None:
    """The layout must be final."""
    box, to_pixels = axes.bbox, axes.transData
    xs, ys = np.arange(box.x0 + _GRID, box.x1, _GRID), np.arange(box.y0 + _GRID, box.y1, _GRID)
    traces = [_traced(to_pixels.transform(line.get_xydata())) for line in lines]
    traces = [
        t[(t >= np.subtract(box.min, 1)).all(axis=1) & (t <= np.add(box.max, 1)).all(axis=1)]
        for t in traces
    ]
    drawn_cost, taken = np.zeros((len(xs), len(ys))), np.zeros((len(xs), len(ys)))

    def mark_drawn(points: np.ndarray, cost: float) -> None:
        cells = np.clip(
            np.rint((points - (xs[0], ys[0])) / _GRID), 0, np.subtract(drawn_cost.shape, 1)
        )
        np.maximum.at(drawn_cost, tuple(cells.astype(int).T), cost)

    for trace in traces:
        mark_drawn(trace, _LINE_COST)
        if len(trace) == 1:
            around = np.mgrid[-_MARKER : _MARKER + 1 : _GRID, -_MARKER : _MARKER + 1 : _GRID]
            mark_drawn(trace + around.reshape(2, -1).T, _MARKER_COST)

    anchors = {i: _anchors(i, traces) for i, trace in enumerate(traces) if len(trace)}
    for i in sorted(anchors, key=lambda i: -anchors[i][1].min()):  # the most crowded choose first
        colour = 0.8 * np.array(to_rgb(lines[i].get_color()))
        text = axes.text(0, 0, names[i], size=_SIZE, color=colour, parse_math=False, va="bottom")
        text.set_bbox({"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0})
        size = np.array(text.get_window_extent().size)
        wide, high = np.minimum(np.ceil(size / _GRID + [1, 0]).astype(int), drawn_cost.shape)
        left, bottom = xs[: len(xs) - wide + 1, None, None], ys[None, : len(ys) - high + 1, None]

        points, crowd = anchors[i]
        away, up = (
            _distances(points, left, bottom, size),
            np.abs(points[:, 1] - bottom - size[1] / 2),
        )
        other_points = np.vstack(
            [np.empty((0, 2)), *(t for t in traces if len(t) == 1 and t is not traces[i])]
        )
        nearest = _distances(other_points, left, bottom, size).min(
            axis=2, initial=np.inf, keepdims=True
        )
        misleads = nearest < away + _GRID  # it would seem to name another point
        cost = 2 * np.abs(away - _GAP) + 0.3 * up + _CROWD_COST * (crowd + 0.2 * misleads)
        cost += (_sums(drawn_cost, wide, high) + 1e6 * _sums(taken, wide, high))[..., None]
        column, row, chosen = np.unravel_index(cost.argmin(), cost.shape)

        corner, point = np.array([xs[column], ys[row]]), points[chosen]
        text.set_position(tuple(to_pixels.inverted().transform(corner)))
        taken[column : column + wide, row : row + high] = 1.0
        if ((away > _LEADER_FROM) | misleads | (crowd > 0.5))[column, row, chosen]:
            ends = np.array([point, np.clip(point, corner - 1, corner + size + 1)])
            leader = to_pixels.inverted().transform(ends).T
            axes.add_artist(Line2D(*leader, color=colour, linewidth=0.6, zorder=1.9))
            mark_drawn(_traced(ends), _LINE_COST)


def _distances(
    points: np.ndarray, left: np.ndarray, bottom: np.ndarray, size: np.ndarray
) -> np.ndarray:
    """From a name's box at each place to each point: (columns, rows, points)."""
    across = np.abs(points[:, 0] - left - size[0] / 2) - size[0] / 2
    up = np.abs(points[:, 1] - bottom - size[1] / 2) - size[1] / 2
    return np.asarray(np.sqrt(np.maximum(across, 0) ** 2 + np.maximum(up, 0) ** 2))


def _traced(corners: np.ndarray) -> np.ndarray:
    """Points all along a line, two pixels apart."""
    if len(gaps := np.flatnonzero(~np.isfinite(corners).all(axis=1))):
        pieces = np.split(corners, gaps)
        return np.vstack([_traced(piece[np.isfinite(piece).all(axis=1)]) for piece in pieces])
    if not len(corners):
        return corners
    along = np.cumsum([0, *np.hypot(*np.diff(corners, axis=0).T)])
    at = np.linspace(0, along[-1], 1 + int(min(along[-1] / 2, 2000)))
    return np.stack([np.interp(at, along, values) for values in corners.T], axis=1)


def _anchors(own: int, traces: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The least crowded point of each stretch of a series, and about how many others pass there."""
    points = traces[own][::3]
    crowd = np.zeros(len(points))
    for other in (trace for i, trace in enumerate(traces) if i != own and len(trace)):
        across, up = points[:, :1] - other[::2, 0], points[:, 1:] - other[::2, 1]
        crowd += np.maximum(1 - np.sqrt((across**2 + up**2).min(axis=1)) / _CLEAR, 0)
    stretches = np.array_split(np.arange(len(points)), min(_ANCHORS, len(points)))
    best = [stretch[crowd[stretch].argmin()] for stretch in stretches]
    return points[best], crowd[best]


def _sums(cells: np.ndarray, wide: int, high: int) -> np.ndarray:
    """The total under a window of that size, for each place of its lower left corner."""
    total = np.pad(cells.cumsum(axis=0).cumsum(axis=1), ((1, 0), (1, 0)))
    return np.asarray(
        total[wide:, high:] - total[:-wide, high:] - total[wide:, :-high] + total[:-wide, :-high]
    )
