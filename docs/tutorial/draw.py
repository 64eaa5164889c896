"""Draws the tutorial's pictures by running its code: `python docs/tutorial/draw.py [FOLDER]`."""

import hashlib
import re
import runpy
import shlex
import subprocess
import sys
import tempfile
from functools import partial, update_wrapper
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image, PngImagePlugin

HERE = Path(__file__).resolve().parent
PAGE = HERE.with_suffix(".md").read_text("utf-8")
CODE = "\n\n".join(re.findall(r"^```python\n(.*?)^```", PAGE, re.M | re.S))
WATCH = re.findall(r"^arm-bench (watch .*)", PAGE, re.M)[0]
# Each picture carries this, so that a test can tell when it is out of date.
STAMP = hashlib.sha256((CODE + WATCH + Path(__file__).read_text("utf-8")).encode()).hexdigest()
STYLE = {"svg.fonttype": "none", "svg.hashsalt": "", "legend.frameon": False, "font.size": 9}
STYLE |= {"axes.spines.top": False, "axes.spines.right": False}


def played(mine: Any, law: Any, **options: float) -> tuple[np.ndarray, ...]:
    """q, q̇ and the target, with a row for each step."""
    states = mine.play(update_wrapper(partial(law, **options), law))
    return tuple(map(np.array, zip(*states, strict=True)))


def show_arm(axes: Axes, mine: Any, q: np.ndarray, color: str, label: str) -> None:
    axes.plot(*mine.arm.joints(q).T, "o-", color=color, linewidth=4, label=label, zorder=1)
    axes.set(xlabel="x, m", ylabel="y, m")
    axes.set_aspect("equal", "datalim")


def jacobian(figure: Figure, mine: Any) -> None:
    axes = figure.subplots()
    hand, columns = mine.hand_and_jacobian(mine.arm, mine.pose)
    show_arm(axes, mine, mine.pose, "0.75", "")
    for i, joint in enumerate(mine.arm.joints(mine.pose)[:-1]):
        axes.plot(*np.array([joint, hand]).T, "--", color=f"C{i}", label=f"lever {i + 1}")
        axes.arrow(*hand, *columns[:, i] / 2, width=0.005, color=f"C{i}", label=f"column {i + 1}")
    axes.legend(loc="upper left")


def spring(figure: Figure, mine: Any) -> None:
    axes, arm = figure.subplots(), mine.arm
    q, dq, target = played(mine, mine.spring)
    show_arm(axes, mine, q[0], "0.75", "start")
    axes.plot(*arm.hand(q).T, label="the hand's path")
    for i in range(0, 16, 3):
        extra = mine.spring(arm, q[i], dq[i], target[i]) - arm.gravity_torque(q[i])
        force = np.linalg.solve(arm.jacobian(q[i]).T, extra)
        arrow = axes.arrow(*arm.hand(q[i]), *force / 600, width=0.004, color="C1", zorder=3)
    arrow.set_label("F, every 0.06 s")
    axes.plot(*target[0], "k+", markersize=12, label="target")
    axes.legend(loc="upper left")


def sag(figure: Figure, mine: Any) -> None:
    axes = figure.subplots()
    show_arm(axes, mine, mine.goal, "0.75", "q*, the goal")
    show_arm(axes, mine, mine.q, "C1", "q, at rest")
    axes.plot(*mine.target, "k+", markersize=16, label="target")
    axes.legend(loc="lower left")


def compensated(figure: Figure, mine: Any) -> None:
    for axes, law in zip(figure.subplots(1, 2, sharey=True), ["pd", "compensated"], strict=True):
        q, _, target = played(mine, getattr(mine, law))
        errors = mine.arm.inverse_kinematics(target, q) - q
        axes.axhline(0, color="0.75")
        axes.plot(0.02 * np.arange(len(q)), errors, label=["shoulder", "elbow"])
        axes.set(title=law, xlabel="time, s", ylabel="q* − q, rad", xlim=(0, 1.2))
        axes.label_outer()
    axes.legend(loc="lower right")


def lqr(figure: Figure, mine: Any) -> None:
    (left, right), arm, time = figure.subplots(1, 2), mine.arm, 0.02 * np.arange(41)
    for weight in (1, 3, 10):
        q, dq, target = (each[: len(time)] for each in played(mine, mine.lqr, weight=weight))
        left.plot(time, np.linalg.norm(arm.hand(q) - target, axis=1), label=f"weight={weight}")
        torques = [mine.lqr(arm, *state, weight) for state in zip(q, dq, target, strict=True)]
        right.plot(time, np.clip(torques, -arm.max_torque, arm.max_torque)[:, 0])
    right.axhline(-arm.max_torque[0], color="0.5", linestyle="--", label="the motor's limit")
    left.set(xlabel="time, s", ylabel="distance, m")
    right.set(xlabel="time, s", ylabel="shoulder torque, N·m")
    left.legend()
    right.legend(loc="center right")


def spsa(figure: Figure, mine: Any) -> None:
    axes, state = figure.subplots(), mine.play(mine.spsa)[12]
    path = mine.search(mine.arm, *state).path
    xs, ys = np.linspace(-0.6, 1, 30), np.linspace(0.1, 1, 30)
    costs = [[mine.cost(np.array([x, y]), mine.arm, *state) for x in xs] for y in ys]
    figure.colorbar(axes.contourf(xs, ys, costs, 10, cmap="Blues", alpha=0.7), label="cost")
    axes.plot(*path.T, ".-", color="C3")
    for point, marker, label in [(path[0], "ko", "start"), (path[-1], "k*", "end")]:
        axes.plot(*point, marker, markersize=8, label=label)
    axes.set(xlabel="shoulder's action", ylabel="elbow's action", aspect="equal")
    axes.legend(loc="lower left")


def race(folder: str, path: Path) -> None:
    words = shlex.split(WATCH)
    subprocess.run([sys.executable, "-m", "benchmarks", *words], cwd=folder, check=True)
    (notes := PngImagePlugin.PngInfo()).add_text("Description", STAMP)
    with Image.open(Path(folder, words[words.index("--save") + 1])) as film:
        film.seek(film.n_frames - 1)
        film.convert("RGB").quantize(128).save(path, optimize=True, pnginfo=notes)


def main(out: Path) -> None:
    with tempfile.TemporaryDirectory() as folder, mpl.rc_context(STYLE):
        (file := Path(folder, "mine.py")).write_text(CODE, "utf-8")
        mine = SimpleNamespace(**runpy.run_path(str(file)))
        for draw in (jacobian, spring, sag, compensated, lqr, spsa):
            # White of its own, to be legible on a dark page.
            figure = Figure((5.6, 2.7), facecolor="white", layout="constrained")
            draw(figure, mine)
            notes = {"Date": None, "Description": STAMP}
            figure.savefig(out / f"{draw.__name__}.svg", metadata=notes)
        race(folder, out / "race.png")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else HERE)
