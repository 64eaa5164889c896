"""What is searched over, and what makes one set of gains better than another."""

import dataclasses
import warnings
from typing import Any, Self

import numpy as np

import agents
from agents.controllers.planner import BUILT_IN_COST
from agents.loading import controller_class
from agents.specs import parse_options
from arm_envs import checks
from benchmarks.common.contenders import need_shield
from benchmarks.common.scoring.episodes import play, summarize
from benchmarks.common.scoring.methods import scoring_of
from benchmarks.common.tasks import TUNING_SEED, TaskSetup, first_episode
from benchmarks.random_arms import random_arm, random_robot

SPAN = 5.0  # each gain may be up to this many times its default, or that much smaller
_OTHER_LINKS = (2, 3, 7)  # each link count costs a compile, so these stand for the rest
_OTHER_EPISODES = 8
_BATCH = 1000  # episodes whose steps are in memory at once

Factors = dict[str, float]


@dataclasses.dataclass(frozen=True)
class Objective:
    controller: str
    task: TaskSetup
    episodes: int
    other_arms: int
    fixed: dict[str, Any] = dataclasses.field(default_factory=dict)  # options that are not searched
    shielded: bool = False
    seed: int = 0  # chooses the episodes

    @classmethod
    def of(cls, spec: str, task: TaskSetup, episodes: int, other_arms: int, seed: int) -> Self:
        """For a controller with any options that stay as given, such as "pd:adaptive,shield"."""
        if task.scenario.distinct_episodes:
            raise ValueError(
                f"{task.scenario_name} has no fresh episodes to check gains on: choose another "
                "scenario"
            )
        controller, _, options = spec.partition(":")
        fixed = parse_options(options)
        shielded = checks.flag("shield", fixed.pop("shield", False))
        checks.integer("episodes", episodes, 1, 100_000)
        checks.integer("other_arms", other_arms, 0, 1000)
        checks.integer("seed", seed, 0, 2**31 - 1)
        objective = cls(controller, task, episodes, other_arms, fixed, shielded, seed)
        if not objective.names():
            raise ValueError(f"{spec} leaves no gain to tune: give fewer options")
        if controller in need_shield(task) and not shielded:
            warnings.warn(
                f"{controller} does not see the obstacles, whatever its gains: "
                f"tune {spec}{',' if options else ':'}shield",
                stacklevel=1,
            )
        return objective

    def names(self) -> list[str]:
        """The options that are searched. A task's own cost replaces a planner's cost weights."""
        options = controller_class(self.controller).Options
        names = [field.name for field in dataclasses.fields(options) if field.metadata.get("tune")]
        if self.task.definition.cost:
            names = [name for name in names if not name.endswith(BUILT_IN_COST)]
        return [name for name in names if name not in self.fixed]

    def options(self, factors: Factors, task: TaskSetup | None = None) -> dict[str, Any]:
        """The defaults for the task's arm, each times its factor, up to the most that it takes."""
        defaults = self.build({}, task).options
        options = {}
        for name, factor in factors.items():
            most = defaults.__dataclass_fields__[name].metadata["high"]
            options[name] = float(f"{min(getattr(defaults, name) * factor, most):.5g}")
        return options

    def build(self, options: dict[str, Any], task: TaskSetup | None = None) -> Any:
        return controller_class(self.controller)((task or self.task).make(), **self.fixed | options)

    def __call__(self, factors: Factors) -> float:
        return self.assess(factors, TUNING_SEED, self.episodes)[0]

    def assess(self, factors: Factors, offset: int, episodes: int) -> tuple[float, dict[str, Any]]:
        """The loss, and the summary of the scores on the task itself.

        Other arms get the same factors, and count half as much.
        """
        seed = first_episode(self.seed) + offset
        arm = self.task.arm
        loss = scoring_of(self.task).loss
        own = self._play(factors, self.task, seed, episodes)
        draw = random_robot if arm.is_spatial else random_arm
        others = 0.0
        for i in range(self.other_arms):
            links = arm.n_links if arm.is_spatial else _OTHER_LINKS[i % len(_OTHER_LINKS)]
            other = self.task.on(draw(TUNING_SEED + i, links))
            others += loss(self._play(factors, other, seed + i * _OTHER_EPISODES, _OTHER_EPISODES))
        return loss(own) + 0.5 * others / max(self.other_arms, 1), summarize(own)

    def _play(self, factors: Factors, task: TaskSetup, seed: int, episodes: int) -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):
            agent = self.build(self.options(factors, task), task)
            agent = agents.Shield(agent, task.make()) if self.shielded else agent
        batches = range(0, episodes, _BATCH)
        return np.hstack(
            [play(task, agent, seed + i, min(_BATCH, episodes - i)).scores for i in batches]
        )
