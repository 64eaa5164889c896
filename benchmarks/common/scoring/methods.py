"""The ways of scoring a task and describing its results. A task's definition names one of them."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from arm_envs.task.definition import SPEED_TOLERANCE
from benchmarks.common.tasks import TaskSetup
from benchmarks.common.terminal import digits, millimetres

_FAILURE_SECONDS = 10.0  # a penalty in the tuning loss
_TOUCH_SECONDS = 20.0  # likewise
_OVERSPEED_MM = 100.0  # likewise, on a path
_PRECISE = 2e-5  # m: the tuning loss does not reward errors below this
_NEGLIGIBLE_RETURN = 1e-9


class Score(NamedTuple):
    """One number of a result."""

    key: str
    heading: str  # of a column
    name: str  # in a sentence
    written: Callable[[Any], str]  # the value as text, in `unit` but without its symbol
    unit: str = ""
    scale: float = 1.0  # from a result's unit to `unit`
    statistic: str = ""
    grades: tuple[float, float, float] = (1.0, 0.25, 0.0)  # a bad, a fair and the best value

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


def _significant(value: float) -> str:
    return digits(value) if 0.1 <= abs(value) < 1e7 else f"{value:.3g}"


def _interval(ends: list[float]) -> str:
    return f"{100 * ends[0]:.1f}–{100 * ends[1]:.3g}"


ACTION = Score("action", "action", "action", str)
SUCCESS = _share("success_rate", "success", "success", (0.0, 0.75, 1.0))
TOUCHED = _share("touch_rate", "touched", "touch rate", (1.0, 0.05, 0.0))
STUCK = _share("stuck_rate", "stuck", "stuck rate", (1.0, 0.25, 0.0))
INTERVAL = Score("success_interval", "95%\ninterval", "interval", _interval)
ERROR = Score("final_error_median", "error", "final error", millimetres, "mm", 1e3, "median")
RMS = Score("rms_error_mean", "RMS", "RMS distance", millimetres, "mm", 1e3, "mean", (0.1, 0.01, 0))
SETTLE = Score("settle_time_mean", "settle", "settle time", "{:.3f}".format, "s", 1, "mean")
ANGLE = Score("final_angle_median", "angle", "final angle", millimetres, "mrad", 1e3, "median")
BOUND = SETTLE._replace(key="settle_bound_mean", heading="bound", name="settle bound")
OVERSPEED = _share("overspeed_rate", "overspeed", "overspeed rate", (1.0, 0.05, 0.0))
PEAK_SPEED = _share("peak_speed_max", "peak\nspeed", "peak speed", (2.0, SPEED_TOLERANCE, 0.0))
EFFORT = Score("effort_mean", "effort", "effort", "{:.3f}".format)
CHATTER = Score("chatter_mean", "chatter", "chatter", "{:.3f}".format)
RETURN = Score("return_mean", "return", "return", "{:.1f}".format)
# A user's rewards may have any scale, so no value is good or bad in itself.
ANY_RETURN = RETURN._replace(
    written=_significant, statistic="mean", grades=(-math.inf, 0, math.inf)
)
LENGTH = Score("steps_mean", "length", "episode length", "{:.1f}".format, "steps", 1, "mean")
TIME = Score(
    "predict_time_median", "compute", "compute time", lambda s: digits(1e6 * s), "µs", 1e6, "median"
)
COSTS = (  # of any task. They end its table
    EFFORT,
    CHATTER,
    RETURN,
    TIME,
    TIME._replace(key="predict_time_p99", heading="p99"),
    TIME._replace(key="predict_time_max", heading="worst"),
)


def _arrival(scores: Any, otherwise: str = "missed") -> str:
    if scores["touched"]:
        return "touched"
    return "reached" if scores["success"] else "too fast" if scores["overspeed"] else otherwise


def _tracking_loss(scores: np.ndarray) -> float:
    """The mean RMS distance in mm, plus a penalty for passing a speed limit or for a touch."""
    failed = scores["overspeed"] | scores["touched"]
    return 1e3 * scores["rms_error"].mean() + _OVERSPEED_MM * failed.mean()


def _reaching_loss(scores: np.ndarray) -> float:
    """Mean settle time, plus penalties for failures, touches, divergence and final error."""
    decades = math.log10(max(np.median(scores["final_error"]) / _PRECISE, 1.0))
    failures = 1 - scores["success"].mean() + 10 * scores["diverged"].mean()
    seconds = scores["settle_time"].mean() + _FAILURE_SECONDS * failures + 0.05 * decades
    return seconds + _TOUCH_SECONDS * scores["touched"].mean()


def _return_loss(scores: np.ndarray) -> float:
    """Failures in %, minus about a tenth of the natural logarithm of the mean return.

    Success comes first, because a task's own reward may favour failing early. The
    logarithm suits rewards of any scale: a return that is 1% better lowers the loss by 0.001.
    """
    failures = 1 - scores["success"].mean() + 10 * scores["diverged"].mean()
    return 100 * failures - 0.1 * math.asinh(scores["return"].mean() / _NEGLIGIBLE_RETURN)


class Requirement(NamedTuple):
    """What an agent must achieve at each latency up to its latency margin."""

    score: Score
    limit: float
    words: str

    def is_met(self, result: dict[str, Any]) -> bool:
        value = result[self.score.key]
        return value is not None and self.score.sign * (value - self.limit) >= 0


class Scoring(NamedTuple):
    name: str
    explanation: str  # of its scores, for the report. `mm` is the tolerance, here and below
    legend: str  # what success means, in one short sentence
    columns: tuple[Score, ...]  # its own scores, in a table
    brief: tuple[Score, ...]  # those in a table that has the arms side by side
    headlines: tuple[Score, ...]  # those that rank the agents, the most important first
    quality: Score  # ranks those that succeed equally often
    accuracy: tuple[Score, ...]  # each is charted against compute time
    trade_offs: tuple[tuple[Score, Score], ...]  # a chart of each, as y and x
    verdict: Callable[[Any], str]  # a few words on one episode's scores
    pictured: int  # how many episodes a picture of hand paths shows
    pictures: str  # the end of those pictures' caption
    requirement: Requirement = Requirement(SUCCESS, 0.9, "90% success")
    loss: Callable[[np.ndarray], float] = _reaching_loss  # of episodes' scores, for tuning
    loss_unit: str = "s"
    # The decrease in the loss that counts as an improvement by a given fraction.
    improvement: Callable[[float, float], float] = lambda loss, fraction: fraction * loss

    def columns_for(self, results: Sequence[dict[str, Any]]) -> tuple[Score, ...]:
        """`columns`, and those on touches and speed limits if any of the results has them."""
        has = {key for result in results for key, value in result.items() if value is not None}
        bound = (BOUND,) if BOUND.key in has else ()
        on_speed = (OVERSPEED, PEAK_SPEED) if PEAK_SPEED.key in has else ()
        touched = (TOUCHED,) if any(result[TOUCHED.key] for result in results) else ()
        return tuple(dict.fromkeys(self.columns + bound + touched + on_speed))


_REACHING = Scoring(
    name="reaching",
    explanation="Success is ending within {mm:g} mm of the target for the last 10 steps. Error is "
    "the median final distance. Settle is the mean time from which the hand stays within "
    "{mm:g} mm, and the whole episode for a failure.",
    legend="Success is ending within {mm:g} mm.",
    columns=(SUCCESS, INTERVAL, ERROR, SETTLE),
    brief=(SUCCESS, ERROR, SETTLE),
    headlines=(SUCCESS,),
    quality=SETTLE,
    accuracy=(ERROR,),
    trade_offs=((SETTLE, TIME), (SETTLE, CHATTER)),
    verdict=_arrival,
    pictured=8,
    pictures="from dot to cross",
)
SCORINGS = {
    "reach": _REACHING,
    "pose": _REACHING._replace(
        name="reaching a pose",
        explanation="Success is ending within {mm:g} mm and 50 mrad of the target for the last 10 "
        "steps. Error and angle are the median final distance and rotation from it. Settle is the "
        "mean time from which the hand stays within both tolerances, and the whole episode for a "
        "failure.",
        legend="Success is ending within {mm:g} mm and 50 mrad.",
        columns=(SUCCESS, INTERVAL, ERROR, ANGLE, SETTLE),
        brief=(SUCCESS, ERROR, ANGLE, SETTLE),
        accuracy=(ERROR, ANGLE),
    ),
    "track": Scoring(
        name="tracking",
        explanation="RMS is the root mean square of an episode's distances from the target, "
        "averaged over the episodes. Success is staying within {mm:g} mm of it at every step.",
        legend="Success is staying within {mm:g} mm.",
        columns=(RMS, SUCCESS, INTERVAL),
        brief=(RMS, SUCCESS),
        headlines=(RMS, SUCCESS),
        quality=RMS,
        # Not success, which an adaptive controller loses in the few steps that it takes to learn.
        requirement=Requirement(RMS, 0.01, "an RMS distance of 10 mm or less"),
        accuracy=(RMS,),
        trade_offs=((RMS, CHATTER),),
        verdict=lambda scores: f"{millimetres(scores['rms_error'])} mm RMS",
        pictured=2,
        pictures="from the dot on, over the target's in a pale band",
        loss=_tracking_loss,
        loss_unit="mm",
    ),
    "obstacles": Scoring(
        name="obstacles",
        explanation="Success is ending within {mm:g} mm of the target for the last 10 steps, with "
        "no link ever touching an obstacle. Touched is the share of episodes with a touch. Stuck "
        "is the share with no touch that still miss the target, which is how a shield (safety "
        "filter) fails. Error is the median final distance. Settle is the mean time from which the "
        "hand stays within {mm:g} mm, and the whole episode for a failure.",
        legend="Success is arriving without a touch.",
        columns=(SUCCESS, INTERVAL, TOUCHED, STUCK, ERROR, SETTLE),
        brief=(SUCCESS, TOUCHED, SETTLE),
        headlines=(SUCCESS, TOUCHED, STUCK),
        quality=SETTLE,
        # Not success: a shield promises only to avoid the circles.
        requirement=Requirement(TOUCHED, 0.1, "a touch rate of 10% or less"),
        accuracy=(SUCCESS,),  # not the error, which is least for those that ignore the circles
        trade_offs=((TOUCHED, STUCK), (SETTLE, CHATTER)),
        verdict=lambda s: _arrival(s, "stuck"),
        pictured=2,
        pictures="from dot to cross, each among the obstacles of its colour. A path is dotted "
        "if any link touched one",
    ),
    "return": Scoring(
        name="your task",
        explanation="Success is what the task's success function says at the episode's end, and a "
        "task without one never succeeds. Return is the sum of an episode's rewards. An episode "
        "that terminates early is scored up to there, so read the return together with the length.",
        legend="Success is the task's own test at the episode's end.",
        columns=(SUCCESS, INTERVAL, ANY_RETURN, LENGTH),
        brief=(SUCCESS, ANY_RETURN, LENGTH),
        headlines=(SUCCESS, ANY_RETURN),
        quality=ANY_RETURN,
        accuracy=(SUCCESS, ANY_RETURN),
        trade_offs=((ANY_RETURN, CHATTER),),
        verdict=lambda s: f"{'success' if s['success'] else 'failure'} at step {s['steps']}",
        pictured=8,
        pictures="each from its dot on",
        loss=_return_loss,
        loss_unit="",
        improvement=lambda _, fraction: 0.1 * fraction,
    ),
}


def scoring_of(task: TaskSetup) -> Scoring:
    return SCORINGS[task.definition.scoring]
