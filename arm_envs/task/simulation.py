"""A batch of episodes: the state and the checks that every environment shares."""

import copy
import functools
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from arm_envs import checks
from arm_envs.compiled import threads
from arm_envs.compiled.jit import ALL_WELL, Array, record
from arm_envs.compiled.lanes import WIDTH
from arm_envs.mechanics import servo
from arm_envs.mechanics.scene import SceneSource
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.mechanics.stiffness import (
    ample_substeps,
    servo_substeps,
    stable_step,
    substeps_needed,
)
from arm_envs.mechanics.stock import THREE_LINK, TWO_LINK
from arm_envs.mechanics.velocity_loop import loop_record
from arm_envs.registration import DT, TOLERANCE
from arm_envs.task import batch, motion, violations
from arm_envs.task.catalogue import definition_of
from arm_envs.task.definition import OWN, POSE, SPEED, SPEED_TOLERANCE, TARGET
from arm_envs.task.disturbances import (
    Disturbances,
    as_disturbances,
    kernel_fields,
    pushed_steps,
)
from arm_envs.task.observation import MAX_SPEED
from arm_envs.task.start_poses import checked, require_room, start_range
from arm_envs.task.user_task import Task

_BITS = {"q": POSE, "dq": SPEED, "target": TARGET, "path": TARGET}  # of `given`, by reset option


class DivergedError(ValueError):
    """An arm moved too fast for its time step."""

    row = 0


class Simulation:
    """`rows` episodes of a task: a built-in one's name, or a `Task`.

    The keywords are the environments' own.
    """

    max_episode_steps: int | None = None  # a vector environment sets it, and `max_steps` in `task`

    def __init__(
        self,
        task: str | Task,
        arm: SerialArm,
        rows: int | None,
        most_threads: int = 1,
        /,
        *,
        reward: str = "dense",
        dt: float = DT,
        substeps: int | None = None,
        tolerance: float = TOLERANCE,
        disturbances: Disturbances | Mapping[str, Any] | None = None,
        action: str = "torque",
        scene: SceneSource | None = None,
    ) -> None:
        """`rows` is None for the one row of a single environment."""
        is_vector = rows is not None
        self.arm = arm
        self.rows = rows = rows or 1
        self.num_threads = most_threads
        self.disturbances = given = as_disturbances(disturbances)
        self.definition = definition = definition_of(task, arm, action, scene)
        self.scene = definition.scene
        self.action = action
        has_servo = action == "position"
        lightest = given.lightest
        self.dt, self.substeps = stable_step(arm, dt, substeps)
        if substeps is None:
            self.substeps = ample_substeps(arm, self.dt, given.mismatch)
            if has_servo:
                self.substeps = servo_substeps(arm, self.dt, self.substeps, lightest)
            elif arm in (TWO_LINK, THREE_LINK) and substeps_needed(arm, self.dt) <= 2:
                self.substeps = 2  # their episodes stay the same in every release
        self.tolerance = checks.number("tolerance", tolerance, 0, above=True)
        self.reward = checks.choice("reward", reward, ("dense", "sparse"))

        self._move = motion.choose_step(arm, given)
        disturbed = self._move is not motion.step_nominal
        drive = servo.servo_fields(arm, self.dt, self.substeps, lightest) if has_servo else {}
        if definition.takes_velocities:
            hand_size = definition.action_size if action == "hand" else 0
            drive["loop"] = loop_record(arm, self.dt / self.substeps, lightest, hand_size)
        self.task = record(
            arm=arm.record[0],
            rows=rows,
            is_vector=is_vector,
            dt=self.dt,
            substeps=self.substeps,
            violations=violations.rules(definition, self.dt / self.substeps),
            max_steps=math.inf,
            tolerance=self.tolerance,
            sparse=float(reward == "sparse"),
            driven=np.sign(arm.max_torque) if action != "hand" else np.ones(definition.action_size),
            start_bounds=start_range(arm),
            rules=record(**definition.settings)[0],
            **definition.table_fields,
            **{"top_speed": SPEED_TOLERANCE * arm.speed_limit} if arm.has_speed_limit else {},
            **{"conditions": record(**kernel_fields(given, self.dt))[0]} if disturbed else {},
            **drive,
        )
        self.episodes = np.zeros(-(-rows // WIDTH), batch.episode_type(definition, disturbed))
        self.episodes["key"] = np.random.default_rng().integers(
            2**63, size=(len(self.episodes), WIDTH)
        )
        self.started = False
        self._has_room = self.scene is None  # or else the first reset that draws finds out
        self.observation_size = definition.layout.size
        self.data = definition.new_data(rows)
        self.data_used = 0
        # For a task that draws in Python: each row's generator.
        self.generators: dict[int, np.random.Generator] = defaultdict(np.random.default_rng)
        self._next_episodes = np.zeros_like(self.episodes)
        slots = motion.queue_slots(given.delay, np.max(given.latency), self.dt)
        self._queue = np.zeros((rows, slots * arm.n_links))
        self._entry: Any = None  # the step's machine code, for actions of this type:
        self._action_type: Any = None

    @property
    def kernels(self) -> batch.Kernels:
        return batch.kernels_for(self.definition.hooks, self._move)

    def reset(
        self,
        rows: Array,
        seed: int | Sequence[int | None] | None,
        options: Mapping[str, Any] | None,
        by_row: Sequence[Mapping[str, Any] | None] = (),
    ) -> None:
        """Begin new episodes in `rows`. Row i takes the seed `seed + i`, or `seed[i]`.

        `options` are for all of `rows`, and `by_row` has options for each.
        """
        if len(by_row) not in (0, len(rows)):
            raise ValueError(f"options must be a dict or a list of {len(rows)}; got {len(by_row)}")
        definition = self.definition
        bits = dict.fromkeys(definition.options, OWN) | _BITS
        given = np.zeros(len(rows), np.int64)
        values = []
        places = [(slice(None), options), *((slice(i, i + 1), o) for i, o in enumerate(by_row))]
        for place, chosen in places:
            if chosen:
                if not isinstance(chosen, Mapping):
                    raise ValueError(f"Reset options must be a dict; got {chosen!r:.100}")
                checks.known("reset option", chosen, ["q", "dq", *definition.options])
                for name, value in self._checked(chosen, self.rows, rows[place]).items():
                    values.append((name, place, value))
                    given[place] |= bits.get(name, 0)
        drawn = POSE | TARGET if "target" in definition.options else POSE
        if not self._has_room and (drawn & ~given).any():
            require_room(self.arm, self.scene)  # type: ignore[arg-type]
            self._has_room = True
        seeded = keys = rows[:0]
        if seed is not None:
            has_seed, keys = self._keys(seed)
            seeded = rows[has_seed[rows]]
        arguments = self.task, self.episodes, rows, given
        restart = functools.partial(self.kernels.restart.entry(*arguments, 0, 0), *arguments)

        generators = self.generators.copy() if len(seeded) else self.generators
        # A user's `observe` or `info` can fail only once the new episodes are in place.
        before = definition.may_fail_at_reset and copy.deepcopy((self.episodes, self.data))
        try:
            # What the task draws comes first, so that options overrule it.
            for name, place, value in [*definition.draw(self, rows, seeded, keys), *values]:
                given[place] |= bits.get(name, 0)
                definition.assign(self, name, rows[place], value)
            if len(seeded):
                self.put("key", seeded, keys[seeded])
            if threads.helpers_for(len(rows), self.num_threads):
                threads.in_slices(restart, len(rows), self.num_threads)
            else:
                restart(0, len(rows))
            if values:
                definition.reconcile(self, rows, given)
            if before:
                self.look(rows)
        except BaseException:
            self.generators = generators
            self.episodes, self.data = before or (self.episodes, self.data)
            raise
        self.started = True

    def undo_step(self) -> None:
        """Go back to before the last step, which nothing else may have followed."""
        self.episodes, self._next_episodes = self._next_episodes, self.episodes

    def look(
        self, rows: Array | None = None, into: Array | None = None
    ) -> tuple[Array, dict[str, Array]]:
        """Observations, and the `info` of a reset. Only `rows` are sure to be written."""
        shape = (self.rows, self.observation_size)
        scores, flags = self.new_outputs()
        observations = np.empty(shape, np.float32) if into is None else into
        rows = np.arange(0, self.rows, WIDTH) if rows is None else rows
        failed = self.kernels.look(
            self.task, self.episodes, self.data, rows, observations.ravel(), scores, flags
        )
        if failed != ALL_WELL:
            raise self.definition.explain(self, failed)  # type: ignore[misc]
        info = [*zip(self.definition.info, scores[1:], strict=True)]
        info.insert(3, ("is_success", np.zeros(self.rows, bool)))  # where a step has it
        return observations, dict(info)

    def new_outputs(self) -> tuple[Array, Array]:
        """Room for a step's scores and flags, as `batch` has them."""
        scores = np.empty((1 + len(self.definition.info), self.rows))
        return scores, np.empty((3, self.rows), bool)

    def step(self, actions: Array, observations: Array, scores: Array, flags: Array) -> None:
        """Apply `actions`, and fill in the rest. The first two are flat and contiguous."""
        before = self.episodes
        after = self._next_episodes
        arguments = (
            self.task,
            before,
            after,
            self._queue,
            self.data,
            actions,
            observations,
            scores,
            flags,
            0,
            self.rows,
        )
        if actions.dtype is not self._action_type:
            self._entry = threads.together(self.kernels.step, self.num_threads, *arguments)
            self._action_type = actions.dtype
        failed = self._entry(*arguments)
        if failed != ALL_WELL:
            raise self._failure(failed, actions.reshape(self.rows, -1))
        self.episodes = after
        self._next_episodes = before

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | dict.fromkeys(["_entry", "_action_type"])

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.task["rules"] = record(**self.definition.settings)  # addresses are a process's own
        for name, address in self.definition.table_fields.items():
            self.task[name] = address

    def loads(self, row: int) -> tuple[float, Array]:
        """A row's payload in kg, and the force on its hand in N."""
        force = self.get("force", row)
        if int(self.get("steps", row)) in pushed_steps(self.disturbances, self.dt):
            force += self.drawn("push", row)
        return float(self.drawn("payload", row)), force

    def drawn(self, name: str, row: int) -> Array:
        """One of `randomization.fields` in a row's episode, or 0 if nothing is disturbed."""
        if self._move is motion.step_nominal:
            return np.zeros(())
        return np.array(self.episodes["conditions"][name][row // WIDTH, ..., row % WIDTH])

    def halt(self, row: int) -> Array:
        """Stop a row's arm dead, with no command left on its way. Returns an action that rests."""
        self.put("dq", np.array(row), 0.0)
        idle = self.get("q", row) if self.action == "position" else np.zeros(self.arm.n_links)
        self._queue[row] = np.resize(idle, self._queue.shape[1])
        if self._move is not motion.step_nominal:
            self.episodes["conditions"]["acting"][row // WIDTH, :, row % WIDTH] = idle
        if self.definition.takes_velocities:
            return np.zeros(self.definition.action_size)
        return servo.actions(self.definition, idle)

    def torque_shares(self, actions: Array) -> Array:
        """Each row's torques in the last step, which took these actions, over `max_torque`."""
        limit = self.arm.max_torque
        if self.action != "torque":
            return self.get("torque") / np.where(limit > 0, limit, np.inf)
        return np.clip(np.reshape(actions, (self.rows, -1)), -1, 1, dtype=float) * (limit > 0)

    def get(self, name: str, row: int | None = None) -> Array:
        """A copy of one field of the episodes: one row's, or with a row for each."""
        if row is not None:
            return np.array(self.episodes[name][row // WIDTH, ..., row % WIDTH])
        field = np.moveaxis(self.episodes[name], -1, 1).copy()
        return field.reshape(-1, *field.shape[2:])[: self.rows]

    def put(self, name: str, rows: Array, values: Any) -> None:
        self.episodes[name][rows // WIDTH, ..., rows % WIDTH] = values

    def set(self, name: str, value: Any, rows: Array | None = None) -> None:
        """Overwrite a part of the state that users may, in these rows or in all."""
        rows = np.arange(self.rows) if rows is None else rows
        self.definition.assign(self, name, rows, self._checked({name: value}, len(rows), ...)[name])

    def _checked(self, values: Mapping[str, Any], rows: int, chosen: Any) -> Mapping[str, Array]:
        """Of values that have one for each of so many rows, only the chosen rows' are kept."""
        n = self.arm.n_links
        arrays = {}
        shapes = {
            "q": (n,),
            "dq": (n,),
            "force": (self.arm.dimensions,),
            **self.definition.options,
        }
        for name, value in values.items():
            array = checked(self.arm, name, value, shapes[name], rows)
            arrays[name] = array[chosen] if array.ndim > len(shapes[name]) else array
        return self.definition.complete(arrays)

    def _keys(self, seed: Any) -> tuple[Array, Array]:
        """Which rows get a seed, and the seeds. They count modulo 2⁶⁴."""
        if not isinstance(seed, Sequence | np.ndarray):
            return np.ones(self.rows, bool), _key(seed) + np.arange(self.rows, dtype=np.uint64)
        if len(seed) != self.rows:
            raise ValueError(f"seed must be one number or a list of {self.rows}; got {len(seed)}")
        keys = [_key(0 if each is None else each) for each in seed]
        return np.array([each is not None for each in seed]), np.array(keys)

    def _failure(self, failed: int, actions: Array) -> ValueError:
        if fault := self.definition.explain(self, failed):
            return fault
        nan_rows = np.flatnonzero(np.isnan(actions).any(axis=1))
        row = nan_rows[0] if len(nan_rows) else failed
        where = f" in row {row}" if self.rows > 1 else ""
        if len(nan_rows):
            return ValueError(
                f"The action{where} contains NaN: {actions[row]}. Nothing was advanced"
            )
        # RK4 holds while a substep turns a link by well under a radian.
        speed = float(np.linalg.norm(self.get("dq", failed)))
        spinning = speed * self.dt / self.substeps > 0.3 and speed > 30
        error = DivergedError(
            f"The motion{where} diverged, or passed {MAX_SPEED:g} rad/s. "
            + (
                f"The actions had spun the arm up to {speed:.0f} rad/s: use gentler ones, or give "
                "it more damping or armature. More substeps help only to follow such a spin"
                if spinning
                else f"The torque is too strong for dt={self.dt:g} and substeps={self.substeps}: "
                "raise substeps, or give the arm more damping or armature"
            )
            + ". Nothing was advanced"
        )
        error.row = failed
        return error


def _key(seed: Any) -> np.uint64:
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
        raise ValueError(f"seed must be a whole number, 0 or more; got {seed!r}")
    return np.uint64(int(seed) % 2**64)
