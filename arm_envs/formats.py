"""Reading the project's files: format versions, JSON, and TOML as people save it."""

import json
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from arm_envs import checks
from arm_envs.text import decode_text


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


MAX_BYTES = 2**20

_COMMA_BETWEEN_DIGITS = re.compile(r"(?<![\w.])\d+,\d+(?![\d.])")
_STRING = re.compile(r"""(["'])(?:\\.|(?!\1)[^\\])*\1""")
_VECTOR = re.compile(r"\[[-+.\w]+,[-+.\w]+,[-+.\w]+\]")


def read_toml(path: Path, supported_format: int) -> dict[str, Any]:
    """The document without its `format`, which a hand-written file may leave out."""
    with path.open("rb") as file:
        content = file.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise ValueError(f"{path} is over the limit of {MAX_BYTES >> 20} MiB")
    try:
        text = decode_text(content)
        _refuse_decimal_commas(text)
        document = tomllib.loads(text)
        formats = [document.pop(key) for key in list(document) if key.lower() == "format"]
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path}: {_with_hint(error)}") from None
    for found in formats:
        require_format(path, found, supported_format)
    return document


def match_keys(table: Mapping[str, Any], names: Iterable[str]) -> dict[str, Any]:
    """The table with each key spelled as in `names`. An exact match wins: `a` is not `A`."""
    accepted = list(names)
    folded = {name.lower(): name for name in accepted}
    matched: dict[str, Any] = {}
    for key, value in table.items():
        name = key if key in accepted else folded.get(str(key).lower().replace("-", "_"), key)
        if checks.choice("key", name, accepted) in matched:
            raise ValueError(f"the key {name!r} is given twice: keep one")
        matched[name] = value
    return matched


def _refuse_decimal_commas(text: str) -> None:
    """`[0,31, 0,27]` is valid TOML for four numbers, and surely meant as two.

    A list with no spaces, such as `[16,5]`, is taken as it stands unless a number starts `0,`.
    Even that is fine in a vector such as `[0,1,0]`: read wrongly, its length would not fit.
    """
    for number, line in enumerate(text.split("\n"), 1):
        code = _VECTOR.sub("v", _STRING.sub("s", line).partition("#")[0])
        found = _COMMA_BETWEEN_DIGITS.findall(code)
        if re.search(r"\[\s*[^\s;]*\s*\]", code):
            found = [each for each in found if each.startswith("0,") and each.strip("0,")]
        if found:
            raise ValueError(
                f"line {number}: {found[0]} looks like a decimal comma. Write "
                f"{found[0].replace(',', '.')}, or for two numbers {found[0].replace(',', ', ')}"
            )


def _with_hint(error: Exception) -> str:
    if isinstance(error, tomllib.TOMLDecodeError):
        return f'{error}. Lines look like: key = 0.5, key = [0.3, 0.2], key = true, key = "text"'
    return str(error)
