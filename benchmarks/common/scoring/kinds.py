"""How each kind of task is judged and described. No command asks which kind it has."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from benchmarks.common.console.tables import digits, millimetres

RELIABLE = 0.9  # the success rate that counts as working
_FAILURE_SECONDS, _TOUCH_SECONDS = 10.0, 20.0
_PRECISE = 2e-5  # m


class Score(NamedTuple):
    """One number of a result."""

    key: str
    heading: str  # of a column
    name: str  # in a sentence
    written: Callable[[Any], str]  # in `unit`, which is left off
    unit: str = ""
    scale: float = 1.0  # from a result's unit to `unit`
    statistic: str = ""
    grades: tuple[float, float, float] = (1.0, 0.25, 0.0)  # the worst, a fair one and the best

    @property
    def label(self) -> str:
        """For an axis."""
        return f"{self.statistic} {self.name}, {self.unit}".strip(", ")

    @property
    def sign(self) -> int:
        """1 if more is better, and -1 if less is."""
        return 1 if self.grades[-1] > self.grades[0] else -1


def _share(key: str, heading: str, name: str, grades: tuple[float, float, float]) -> Score:
    return Score(key, heading, name, lambda rate: f"{100 * rate:.1f}", "%", 100, grades=grades)


def _time(statistic: str, heading: str) -> Score:
    key = f"predict_time_{statistic}"
    return Score(key, heading, "compute time", lambda s: digits(1e6 * s), "µs", 1e6, heading)


def _interval(ends: list[float]) -> str:
    return f"{100 * ends[0]:.1f}–{100 * ends[1]:.3g}"


SUCCESS = _share("success_rate", "success", "success", (0.0, 0.75, 1.0))
TOUCHED = _share("touch_rate", "touched", "touch rate", (1.0, 0.05, 0.0))
STUCK = _share("stuck_rate", "stuck", "stuck rate", (1.0, 0.25, 0.0))
INTERVAL = Score("success_interval", "95%\ninterval", "interval", _interval)
ERROR = Score("final_error_median", "error", "final error", millimetres, "mm", 1e3, "median")
RMS = Score("rms_error_mean", "RMS", "RMS distance", millimetres, "mm", 1e3, "mean", (0.1, 0.01, 0))
SETTLE = Score("settle_time_mean", "settle", "settle time", "{:.3f}".format, "s", 1, "mean")
EFFORT = Score("effort_mean", "effort", "effort", "{:.3f}".format)
CHATTER = Score("chatter_mean", "chatter", "chatter", "{:.3f}".format)
RETURN = Score("return_mean", "return", "return", "{:.1f}".format)
TIME, P99_TIME, WORST_TIME = _time("median", "median"), _time("p99", "p99"), _time("max", "worst")


def _reaching_loss(scores: np.ndarray) -> float:
    """Mean settle time, plus penalties for failures, touches, runaways and imprecision."""
    decades = math.log10(max(float(np.median(scores["final_error"])) / _PRECISE, 1.0))
    failures = 1 - scores["success"].mean() + 10 * scores["diverged"].mean()
    seconds = scores["settle_time"].mean() + _FAILURE_SECONDS * failures + 0.05 * decades
    return float(seconds + _TOUCH_SECONDS * scores["touched"].mean())


class Bar(NamedTuple):
    """What must hold within an agent's latency margin."""

    score: Score
    limit: float
    words: str

    def is_met(self, result: dict[str, Any]) -> bool:
        value = result[self.score.key]
        return value is not None and self.score.sign * (value - self.limit) >= 0


class Kind(NamedTuple):
    name: str
    rules: str  # what its own scores mean
    success: str  # what that means, in half a line
    achieved: str  # in a sentence, what an agent did in a share of the episodes
    columns: tuple[Score, ...]  # its own scores, in a table
    brief: tuple[Score, ...]  # those in a table that has the arms side by side
    headlines: tuple[Score, ...]  # those that say who won, the weightiest first
    bar: Bar
    accuracy: Score  # for the chart against compute time
    trade_offs: tuple[tuple[Score, Score], ...]  # a chart of each, as y and x
    verb: str  # for what agents do to an episode that is a success
    verdict: Callable[[Any], str]  # on one episode's scores
    pictured: int  # episodes in a small picture
    pictures: str  # what those show
    drag: str  # what the mouse does
    loss: Callable[[np.ndarray], float] = _reaching_loss  # of episodes' scores, for tuning
    loss_unit: str = "s"
    blind: tuple[str, ...] = ()  # controllers that need a shield


KINDS = {
    "reach": Kind(
        name="reaching",
        rules="Success is ending within 10 mm of the target for the last 10 steps. Error is the "
        "median final distance. Settle is the mean time from which the hand stays within 10 mm, "
        "and 2 s for a failure.",
        success="Success is ending within 10 mm.",
        achieved="reached {} the targets",
        columns=(SUCCESS, INTERVAL, ERROR, SETTLE),
        brief=(SUCCESS, ERROR, SETTLE),
        headlines=(SUCCESS,),
        bar=Bar(SUCCESS, RELIABLE, f"{RELIABLE:.0%} success"),
        accuracy=ERROR,
        trade_offs=((SETTLE, TIME), (SETTLE, CHATTER)),
        verb="reach",
        verdict=lambda scores: "reached" if scores["success"] else "missed",
        pictured=8,
        pictures="from dot to cross",
        drag="move the target",
    ),
    "track": Kind(
        name="tracking",
        rules="RMS is the root mean square of an episode's distances from the target, averaged "
        "over the episodes. Success is staying within 10 mm of it at every step.",
        success="Success is staying within 10 mm.",
        achieved="followed {} the paths to within 10 mm",
        columns=(RMS, SUCCESS, INTERVAL),
        brief=(RMS, SUCCESS),
        headlines=(RMS, SUCCESS),
        # Not success, which an adaptive controller loses in the few steps that it takes to learn.
        bar=Bar(RMS, 0.01, "an RMS distance of 10 mm or less"),
        accuracy=RMS,
        trade_offs=((RMS, CHATTER),),
        verb="follow",
        verdict=lambda scores: f"{millimetres(scores['rms_error'])} mm RMS",
        pictured=2,
        pictures="from the dot on, over the target's in a pale band",
        drag="hold the target still",
        loss=lambda scores: float(1e3 * scores["rms_error"].mean()),
        loss_unit="mm",
    ),
    "obstacles": Kind(
        name="obstacles",
        rules="Success is ending within 10 mm of the target for the last 10 steps, with no link "
        "ever touching a circle. Touched is the share of episodes with a touch. Stuck is the rest: "
        "no touch, but not on the target either, which is how a shield fails. Error is the median "
        "final distance. Settle is the mean time from which the hand stays within 10 mm, and 3 s "
        "for a failure.",
        success="Success is arriving without a touch.",
        achieved="reached {} the targets without a touch",
        columns=(SUCCESS, INTERVAL, TOUCHED, STUCK, ERROR, SETTLE),
        brief=(SUCCESS, TOUCHED, SETTLE),
        headlines=(SUCCESS, TOUCHED, STUCK),
        # Not success, which a shield does not promise.
        bar=Bar(TOUCHED, 0.1, "a touch rate of 10% or less"),
        accuracy=SUCCESS,  # not the error, which is least for those that go through the circles
        trade_offs=((TOUCHED, STUCK), (SETTLE, CHATTER)),
        verb="get through",
        verdict=lambda s: "reached" if s["success"] else "touched" if s["touched"] else "stuck",
        pictured=2,
        pictures="from dot to cross, each among the circles of its colour. A path is dotted if "
        "any link touched one",
        drag="move a circle or the target",
        blind=("pd", "pid", "lqr", "osc"),
    ),
}
