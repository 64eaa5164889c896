"""Format versions, for every file that the project reads."""

import json
from typing import Any


def require_format(source: object, found: Any, supported: int) -> None:
    if not isinstance(found, int) or isinstance(found, bool) or found < 1:
        raise ValueError(f"{source}: format must be a whole number from 1; got {found!r}")
    if found > supported:
        raise ValueError(
            f"{source} has format {found}, and this arm-envs reads up to {supported}: upgrade it"
        )


def parse_json(source: object, content: bytes, supported: int) -> dict[str, Any]:
    """A JSON object with a `format` that this release reads."""
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{source} is damaged or cut short: {error}") from None
    require_format(
        source, document.get("format") if isinstance(document, dict) else None, supported
    )
    return dict(document)
