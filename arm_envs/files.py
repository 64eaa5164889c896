"""Writing files so that a crash or a full disk leaves the old ones whole."""

import os
import secrets
from collections.abc import Iterable, Mapping
from pathlib import Path


def write_atomically(path: Path, content: bytes | str) -> None:
    """Replace `path` in one step. Text is written as UTF-8."""
    write_together({path: content})


def write_together(contents: Mapping[Path, bytes | str | Iterable[str]]) -> None:
    """Replace several files. None is replaced until all the new contents are safely on disk."""
    temporaries = {path: path.with_name(f".{secrets.token_hex(6)}.tmp") for path in contents}
    try:
        for path, content in contents.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            with temporaries[path].open("wb") as file:
                for part in [content] if isinstance(content, bytes | str) else content:
                    file.write(part.encode(errors="replace") if isinstance(part, str) else part)
                file.flush()
                os.fsync(file.fileno())
        for path, temporary in temporaries.items():
            temporary.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        for temporary in temporaries.values():
            if temporary.exists():
                temporary.unlink()
