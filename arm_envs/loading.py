"""`load_arm`: from whatever names an arm to the arm."""

import inspect
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from arm_envs import checks
from arm_envs.formats import match_keys, read_toml
from arm_envs.mechanics.arm import Arm
from arm_envs.mechanics.arm_file import FORMAT, UNITS
from arm_envs.mechanics.parameters import ABSENT_LIMITS
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.mechanics.spatial_arm import SpatialArm
from arm_envs.mechanics.stock import STOCK_NAMES, stock_arm

if TYPE_CHECKING:
    from arm_envs.importing.model import ImportedArm

ArmSource = SerialArm | str | os.PathLike[str] | Mapping[str, Any]

MODEL_SUFFIXES = (".urdf", ".xml", ".mjcf", ".xacro", ".sdf")
_EXAMPLES = {"links": "[[0, 0, 0.3], [0.4, 0, 0]]", "axes": "[[0, 0, 1], [0, 1, 0]]"}


def load_arm(source: ArmSource) -> SerialArm:
    """Return the arm that `source` names. Every `arm=` and `--arm` takes the same.

    Args:
        source: a stock arm's name ("two_link", "three_link", "panda", "ur5e" or "so101"), an arm
            file, a URDF or an MJCF file, what an arm's `to_dict` gave, or an arm itself. Whatever
            the import of a model file had to assume gets a warning, and `import_arm` has options.
    """
    if isinstance(source, SerialArm):
        return source
    if isinstance(source, Mapping):
        return arm_from(source)
    if not isinstance(source, str | os.PathLike):
        raise ValueError(
            "Give the arm as arm=arm_envs.Arm(...), a SpatialArm, a file or a stock arm's name; "
            f"got {source!r:.80}"
        )
    if (name := str(source).lower()) in STOCK_NAMES:
        return stock_arm(name)
    path = Path(source)
    if path.suffix.lower() in MODEL_SUFFIXES:
        return load_model(path).arm
    if not path.suffix and (path.is_dir() or not path.exists()):
        raise ValueError(f"{path} is no file, and none of the stock arms {', '.join(STOCK_NAMES)}")
    document = read_toml(path, FORMAT)
    with checks.within(path):
        return arm_from(document)


def load_model(path: Path) -> "ImportedArm":
    """Import a model file. Whatever the import had to assume gets a warning."""
    from arm_envs.importing.files import import_arm  # a stock arm's start does not wait for it
    from arm_envs.importing.model import AmbiguousModelError

    try:
        imported = import_arm(path)
    except AmbiguousModelError as error:
        raise ValueError(
            f"{error}. Those flags go to `arm-bench import {path} --out arm.toml`, "
            "and that file to --arm"
        ) from None
    warnings.warn("\n  ".join([f"{path}: notes on its import", *imported.notes]), stacklevel=2)
    return imported


def arm_from(table: Mapping[str, Any]) -> SerialArm:
    """The arm whose arguments a file holds, in TOML or in JSON."""
    keys = {kind: inspect.signature(kind).parameters for kind in (Arm, SpatialArm)}
    arguments = match_keys(table, {**keys[Arm], **keys[SpatialArm]})
    kind = SpatialArm if "links" in arguments or "axes" in arguments else Arm
    for name in sorted(arguments.keys() - keys[kind].keys()):
        raise ValueError(
            f"the key {name!r} is for the other kind of arm: a planar arm has lengths, and a "
            "spatial one has links and axes"
        )
    for name, parameter in keys[kind].items():
        if parameter.default is parameter.empty and name not in arguments:
            example = _EXAMPLES.get(name, "[2.0, 1.0]")
            raise ValueError(f"the key {name!r} is missing: add a line like {name} = {example}")
    limits = {name: _limits(name, arguments[name]) for name in ABSENT_LIMITS if name in arguments}
    return kind(**arguments | limits)


def _limits(name: str, value: Any) -> Any:
    if isinstance(value, list):
        return [_limits(name, each) for each in value]
    if str(value).strip().lower() in ("none", "inf", "+inf", "-inf"):
        return None
    if isinstance(value, str):
        raise ValueError(f'{name} is in {UNITS[name]}, or inf or "none" if absent; got {value!r}')
    return value
