"""Finding out before the work starts whether its results can be saved."""

import os
import tempfile
from collections.abc import Iterable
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
