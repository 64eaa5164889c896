"""Which arm-envs this is. Two checkouts of one version number may well differ."""

import functools
import hashlib
from pathlib import Path

import agents
import arm_envs


@functools.lru_cache(maxsize=16)
def version(command_token: str) -> str:
    """The version number and a digest of the source, which is read once for each command."""
    digest = hashlib.sha256()
    for folder in (*arm_envs.__path__, *agents.__path__, str(Path(__file__).parents[2])):
        texts = (path.read_bytes() for path in Path(folder).rglob("[!.]*.py"))
        digest.update(b"".join(sorted(text.replace(b"\r\n", b"\n") for text in texts)))
    return f"arm-envs {arm_envs.__version__} (source {digest.hexdigest()[:8]})"
