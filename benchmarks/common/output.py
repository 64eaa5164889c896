"""Checks, before the work starts, that its results can be saved and will not be overwritten."""

import contextlib
import os
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path


def require_writable(folder: Path, names: Iterable[str] = ()) -> None:
    """Check that `folder` can be made and written in, and these files in it replaced."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    try:
        with tempfile.TemporaryFile(dir=existing) as probe:
            probe.write(b"?")
    except OSError as error:
        raise ValueError(
            f"Cannot write to {folder}: {error.strerror}. Choose another place"
        ) from None
    for name in names:
        try:
            if (folder / name).exists():
                (folder / name).open("r+b").close()
        except OSError as error:  # a folder, or on Windows a file that a spreadsheet has open
            raise ValueError(f"Cannot write {folder / name}: {error.strerror}") from None


def require_out(path: Path, suffix: str, *beside: str) -> None:
    """Check a file that `--out` names, and those with the suffixes `beside` that go with it."""
    if path.suffix.lower() != suffix:
        raise ValueError(f"--out must end in {suffix}; got {path}")
    require_writable(path.parent, [path.stem + each for each in (path.suffix, *beside)])


@contextlib.contextmanager
def exclusive(path: Path) -> Iterator[None]:
    """Keep other commands from working on `path`. A killed command's lock is released."""
    import filelock

    path.parent.mkdir(parents=True, exist_ok=True)
    lock = path.with_name(f".{path.name}.lock")
    try:
        held = filelock.FileLock(lock).acquire(timeout=0)
    except filelock.Timeout:
        raise ValueError(
            f"Another arm-bench is working on {path}: wait for it to end, or choose another --out"
        ) from None
    with held:
        try:
            yield
        finally:
            # Safe while it is held: filelock does not count a lock on a file that was removed.
            with contextlib.suppress(OSError):  # on Windows, the release removes it
                lock.unlink()
