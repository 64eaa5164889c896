"""Following the joints' names in a log, whose order need not be the arm's.

A ROS `JointState` lists its joints' names, and then their positions, velocities and efforts. So a
column that the user gives only chooses one of those lists, and the names choose the cell in it.
"""

import dataclasses
import functools
import itertools
import re
import warnings
from collections.abc import Sequence

from arm_envs.mechanics.serial_arm import SerialArm
from benchmarks.identification.reading.header import Header, Rows

_FIRST_NAME = 3  # in `ros2 topic echo --csv`, after the stamp's two cells and the frame
_SEARCHED_ROWS = 1000
_NAME_TITLE = re.compile(r"(?<![a-z])names?[\W_]*\d*\W*$", re.IGNORECASE)
_INDEX = re.compile(r"\d+(?=\D*$)")
_WORD = re.compile(r"(?!nan$)[A-Za-z/_]")


class JointOrder:
    """`lists` are the columns of the angles, the speeds and the torques, in the arm's order."""

    def __init__(
        self, header: Header, rows: Rows, arm: SerialArm, lists: Sequence[Sequence[str]]
    ) -> None:
        self.header = header
        self._joints = arm.joint_names
        self._lists = lists
        self._name_places = [at for at, t in enumerate(header.titles) if _NAME_TITLE.search(t)]
        self._logged: tuple[str, ...] = ()
        seen: dict[str, None] = {}
        for _, row in itertools.islice(rows, _SEARCHED_ROWS):
            if len(names := self._names_in(row)) > 1 and _indices(self._joints, names):
                self._logged = names
                if not any(header.titles):  # the first row may be a gripper's own message
                    self.header = dataclasses.replace(header, titles=[""] * len(row))
                return
            seen |= dict.fromkeys(names if len(names) > 1 else ())
        if seen and "joint_names" in arm.to_dict():
            problem = (
                f"it names the joints {', '.join(seen)}, and the arm {', '.join(self._joints)}"
            )
            if any(joint in name for joint in self._joints for name in seen):
                raise ValueError(f"{problem}. Give the log's names as joint_names in an arm file")
            warnings.warn(f"In a log, {problem}, so its columns are taken as given", stacklevel=2)

    def places(self, names: Sequence[str]) -> dict[str, int]:
        """As `Header.places`, but a title like /joint_states/elbow/position goes to its joint."""
        places = self.header.places(names)
        for columns in self._lists:
            given = [places[name] for name in columns if name in places]
            if order := _indices(self._joints, tuple(self.header.titles[at] for at in given)):
                places |= {name: given[index] for name, index in zip(columns, order, strict=True)}
        return places

    def followed(self, rows: Rows, places: dict[str, int]) -> Rows:
        """With each joint's values in its `places`, and without the messages of other joints."""
        moves = [
            (places[name], joint, sources)
            for columns in self._lists
            for joint, name in enumerate(columns)
            if self._logged and name in places and (sources := self._list_around(places[name]))
        ]
        for line, row in rows:
            if not (moves and re.search(r"\d", row[0])):
                yield line, row
                continue
            names = self._names_in(row)
            if len(names) == len(self._logged) and (order := _indices(self._joints, names)):
                moved = row + [""] * (len(self.header.titles) - len(row))
                cells = moved.copy()
                for place, joint, sources in moves:
                    moved[place] = cells[sources[order[joint]]]
                yield line, moved
            elif any(joint in name for joint in self._joints for name in names):
                warnings.warn("Rows that list their joints otherwise are left out", stacklevel=2)

    def _names_in(self, row: list[str]) -> tuple[str, ...]:
        if not any(self.header.titles):
            return tuple(itertools.takewhile(_WORD.match, row[_FIRST_NAME:]))
        cells = " ".join(row[at] for at in self._name_places if at < len(row))
        return tuple(re.findall(r"[^\s,;'\"\[\]()]+", cells))  # one cell may hold the whole list

    def _list_around(self, place: int) -> Sequence[int]:
        """The places of the list that has this one, if it has a cell for each name."""
        count, titles = len(self._logged), self.header.titles
        if not any(titles):
            first = place - (place - _FIRST_NAME) % count
            return range(first, first + count)
        stem = _INDEX.sub("", titles[place])
        alike = [at for at, title in enumerate(titles) if _INDEX.sub("", title) == stem]
        if len(alike) != count:
            raise ValueError(
                f"line {self.header.line}: {count} joints are named, but {len(alike)} columns are "
                f"like {titles[place]}. Keep every joint's column, or remove the names"
            )
        return alike


@functools.lru_cache(maxsize=64)
def _indices(joints: tuple[str, ...], names: tuple[str, ...]) -> list[int]:
    """Where each joint is in `names`, which may all add one prefix and suffix. Empty if unclear."""
    joints, names = (tuple(map(str.casefold, each)) for each in (joints, names))
    affixes = [name.partition(joints[0]) for name in names if joints[0] in name]
    spellings = [[prefix + joint + suffix for joint in joints] for prefix, _, suffix in affixes]
    found = [each for each in spellings if set(each) <= set(names)]
    if list(joints) in found:
        found = [list(joints)]
    return [names.index(name) for name in found[0]] if len(found) == 1 else []
