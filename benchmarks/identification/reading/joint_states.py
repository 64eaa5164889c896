"""Following the joints' names in a CSV file, whose order need not be the arm's.

A ROS `JointState` lists its joints' names, and then their positions, velocities and efforts. So a
column that the user gives only chooses one of those lists, and the names choose the cell in it.
"""

import itertools
import re
import warnings
from collections.abc import Iterator

from arm_envs.mechanics.serial_arm import SerialArm
from benchmarks.identification.reading.table import joint_order, other_joints

Rows = Iterator[tuple[int, list[str]]]  # the cells of each, after its line
_FIRST_NAME = 3  # in `ros2 topic echo --csv`, after the stamp's two cells and the frame
_SEARCHED_ROWS = 1000
_NAME_TITLE = re.compile(r"(?<![a-z])names?[\W_]*\d*\W*$", re.IGNORECASE)
_INDEX = re.compile(r"\d+(?=\D*$)")
_WORD = re.compile(r"(?!nan$)[A-Za-z/_]")


class JointStates:
    def __init__(self, titles: list[str], rows: Rows, arm: SerialArm) -> None:
        self.titles = titles  # all empty if there is no header
        self.count = 0  # of the joints that a row names, if these are the arm's
        self._joints = arm.joint_names
        self._name_places = [at for at, t in enumerate(titles) if _NAME_TITLE.search(t)]
        seen: tuple[str, ...] = ()
        for _, row in itertools.islice(rows, _SEARCHED_ROWS):
            if len(names := self._names_in(row)) < 2:
                continue
            if joint_order(self._joints, names):
                self.count = len(names)
                if not any(titles):  # the first row may be a gripper's own message
                    self.titles = [""] * len(row)
                return
            seen = tuple(dict.fromkeys(seen + names))
        if seen and "joint_names" in arm.to_dict():
            if self._has_any(seen):
                raise other_joints(self._joints, seen)
            warnings.warn(
                f"A log names the joints {', '.join(seen)}, and the arm {', '.join(self._joints)}, "
                "so its columns are taken as given",
                stacklevel=2,
            )

    def followed(self, rows: Rows, lists: list[list[int]]) -> Rows:
        """With the joints' values in the places of `lists`, and no messages of other joints."""
        sources = [self._list_around(places[0]) for places in lists]
        for line, row in rows:
            names = self._names_in(row)
            if not re.search(r"\d", row[0]):
                yield line, row
            elif len(names) == self.count and (order := joint_order(self._joints, names)):
                moved = row.copy()
                for places, source in zip(lists, sources, strict=True):
                    for place, index in zip(places, order, strict=True):
                        moved[place] = row[source[index]]
                yield line, moved
            elif self._has_any(names):
                warnings.warn("Rows that list their joints otherwise are left out", stacklevel=2)

    def _has_any(self, names: tuple[str, ...]) -> bool:
        return any(joint in " ".join(names) for joint in self._joints)

    def _names_in(self, row: list[str]) -> tuple[str, ...]:
        if not any(self.titles):
            return tuple(itertools.takewhile(_WORD.match, row[_FIRST_NAME:]))
        cells = " ".join(row[at] for at in self._name_places if at < len(row))
        return tuple(re.findall(r"[^\s,;'\"\[\]()]+", cells))  # one cell may hold the whole list

    def _list_around(self, place: int) -> list[int]:
        """The places of the list that has this one, which needs a cell for each name."""
        if not any(self.titles):
            first = place - (place - _FIRST_NAME) % self.count
            return list(range(first, first + self.count))
        stems = [_INDEX.sub("", title) for title in self.titles]
        alike = [at for at, stem in enumerate(stems) if stem == stems[place]]
        if len(alike) != self.count:
            raise ValueError(
                f"{self.count} joints are named, but {len(alike)} columns "
                f"are like {self.titles[place]}. Keep every joint's column, or remove the "
                "names"
            )
        return alike
