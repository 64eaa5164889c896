"""Writing files so that nothing is lost, and nothing is told of the machine's folders.

A crash or a full disk leaves the old files whole. A *receipt* in the user's cache holds the digests
of files that were written together. A file that is not on its receipt is the user's own work, and
gets a backup before it is replaced. So a lost receipt costs only a needless backup.
"""

import contextlib
import errno
import hashlib
import itertools
import os
import re
import secrets
import shutil
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path

Content = bytes | str | Iterable[str]

# From the root to the last separator. A folder's name may have spaces.
_ABSOLUTE_FOLDER = re.compile(
    r"""(?<![^\s'"=(])(?:[A-Z]:)?[/\\](?! )(?:(?!' |, | /)[^:"\n])*[/\\](?=[^\s'"])"""
)


def write_atomically(path: Path, content: Content) -> None:
    """Replace `path` in one step. Text is written as UTF-8."""
    write_together({path: content})


def write_together(contents: Mapping[Path, Content]) -> None:
    """Replace several files, and keep a backup of each that is not our own untouched output."""
    receipt = _receipt_of(contents)
    ours = set()
    with contextlib.suppress(OSError, ValueError):
        ours = set(receipt.read_text().split())
    for path in contents:
        if path.is_file() and _digest(path) not in ours:
            message = f"{path} was edited or written elsewhere, so it is kept as {_back_up(path)}"
            warnings.warn(message, stacklevel=2)
    overwrite(contents)
    with contextlib.suppress(OSError):
        overwrite({receipt: "\n".join(map(_digest, contents))})


def overwrite(contents: Mapping[Path, Content]) -> None:
    """None is replaced until all the new contents are on disk. Links and permissions stay."""
    targets = {path: Path(os.path.realpath(path)) for path in contents}
    drafts = {path: targets[path].with_name(f".{secrets.token_hex(6)}.tmp") for path in contents}
    try:
        for path, content in contents.items():
            targets[path].parent.mkdir(parents=True, exist_ok=True)
            with drafts[path].open("wb") as file:
                if path.is_file():
                    shutil.copymode(path, drafts[path])
                elif path.exists():
                    raise OSError(errno.EINVAL, "It is no regular file")
                for part in [content] if isinstance(content, bytes | str) else content:
                    file.write(part.encode(errors="replace") if isinstance(part, str) else part)
                file.flush()
                os.fsync(file.fileno())
        for path, draft in drafts.items():
            draft.replace(targets[path])
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        for draft in drafts.values():
            if draft.exists():
                draft.unlink()


def without_folders(text: str, kept: int = 0) -> str:
    """`text` as a file may store it, with no absolute path.

    A path within the working folder becomes relative. Any other keeps its last `kept` folders.
    """

    def shortened(match: re.Match[str]) -> str:
        folder = Path(match[0])
        if folder.is_relative_to(here := Path.cwd()) and here.name:
            parts = folder.relative_to(here).parts
        else:
            parts = folder.parts[max(len(folder.parts) - kept, 1) :]
        return "".join(f"{part}/" for part in parts)

    return _ABSOLUTE_FOLDER.sub(shortened, text)


def _receipt_of(paths: Iterable[Path]) -> Path:
    from arm_envs.compiled.backend.internals import user_cache_dir  # Numba loads slowly

    places = ascii(sorted(map(os.path.realpath, paths)))
    name = hashlib.sha256(places.encode()).hexdigest()
    return Path(user_cache_dir("arm-envs", False), "receipts", name)


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _back_up(path: Path) -> Path:
    names = (path.with_stem(f"{path.stem}.backup{number}") for number in itertools.count(1))
    return Path(shutil.copy2(path, next(itertools.filterfalse(os.path.lexists, names))))
