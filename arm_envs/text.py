"""Decoding text files that have any common encoding and any line ending."""

import math
from collections.abc import Sequence

from charset_normalizer import from_bytes

# Latin-1 has every byte, so a comment in yet another code page does no harm.
_CODE_PAGES = ["cp1252", "latin_1"]
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]


def decode_text(content: bytes | bytearray, declared: Sequence[str] = ()) -> str:
    """UTF-8, -16 or -32, or else Windows-1252, unless the file has `declared` another encoding.

    Lines end in "\\n", and no-break spaces become spaces.
    """
    encodings = ["utf_8", *(declared or _CODE_PAGES)]
    if 0 in content:  # or else a short file could pass for Chinese in UTF-16
        encodings += _WIDE
    # With no threshold, a file is not refused for looking unlike prose.
    found = from_bytes(
        content, cp_isolation=encodings, threshold=math.inf, preemptive_behaviour=False
    ).best()
    if found is None:
        raise ValueError(f"it is not text in {' or '.join(encodings)}: save it as UTF-8")
    text = str(found).lstrip("\ufeff").rstrip("\x1a").replace("\u00a0", " ")
    return text.replace("\r\n", "\n").replace("\r", "\n")
