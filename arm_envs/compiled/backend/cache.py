"""Machine code on disk. A file's name says all that went into it, so none is ever out of date.

Installs can therefore share a folder, and a file is removed only to keep the folder small.
"""

import contextlib
import hashlib
import os
import pickle
from pathlib import Path
from typing import Any

from arm_envs.compiled.backend.internals import user_cache_dir
from arm_envs.files import overwrite

MAX_BYTES = 256 * 2**20
_CHECKSUM = hashlib.sha256().digest_size


def read(name: str) -> Any:
    """What was stored under `name`, or None if that is missing or damaged."""
    for path in _paths(name):
        with contextlib.suppress(OSError):
            content = path.read_bytes()
            if content[:_CHECKSUM] == _checksum(name, content[_CHECKSUM:]):
                with contextlib.suppress(OSError):
                    os.utime(path)
                with contextlib.suppress(ImportError, AttributeError):  # a type that has moved
                    return pickle.loads(content[_CHECKSUM:])
    return None


def write(name: str, value: Any) -> None:
    """With no writable folder, or a value that only this process knows, nothing is stored."""
    try:
        payload = pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return
    for path in _paths(name):
        with contextlib.suppress(OSError):
            overwrite({path: _checksum(name, payload) + payload})
            _trim(path.parent)
            return


def _checksum(name: str, payload: bytes) -> bytes:
    return hashlib.sha256(name.encode() + payload).digest()


def _paths(name: str) -> list[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        folders = [Path(chosen, "arm-envs")]
    else:
        folders = [
            Path(__file__).parents[1] / "__pycache__",
            Path(user_cache_dir("arm-envs", False)),
        ]
    return [folder / f"{name}.kernel" for folder in folders]


def _trim(folder: Path) -> None:
    """Remove the files that were used longest ago, until the rest fit."""
    files = [(each.stat(), each) for each in os.scandir(folder) if each.name.endswith(".kernel")]
    room = MAX_BYTES
    for status, file in sorted(files, key=lambda pair: -pair[0].st_mtime):
        room -= status.st_size
        if room < 0:
            Path(file).unlink(missing_ok=True)
