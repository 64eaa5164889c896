"""Finding out before the work starts whether its results can be saved."""

import tempfile
from collections.abc import Iterable
from pathlib import Path


def require_writable(folder: Path, names: Iterable[str] = ()) -> None:
    """Check that `folder` can be made and written in, and that no name in it is a folder."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    try:
        with tempfile.TemporaryFile(dir=existing) as probe:
            probe.write(b"?")
    except OSError as error:
        raise ValueError(
            f"Cannot write to {folder}: {error.strerror}. Choose another place"
        ) from None
    for name in names:
        if (folder / name).is_dir():
            raise ValueError(f"Cannot write {folder / name}: it is a folder")
