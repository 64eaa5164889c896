"""Decoding text files that have any common encoding and any line ending."""

import codecs

# UTF-32's marks begin with UTF-16's, so they come first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode_text(content: bytes | bytearray, legacy: str = "cp1252") -> str:
    """UTF-8, -16 or -32, with or without a byte-order mark, or else the `legacy` code page.

    Lines end in "\\n", and no-break spaces become spaces. Damaged UTF-16 or -32 is a ValueError.
    """
    marked = next(
        (name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None
    )
    encoding = marked or _wide_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise
        # Keys and numbers are ASCII in any case.
        text = content.removeprefix(codecs.BOM_UTF8).decode(legacy, errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\u00a0", " ")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _wide_encoding(content: bytes | bytearray) -> str | None:
    """Detect UTF-16 or -32 without a byte-order mark, from the zero bytes in ASCII characters."""
    start = content[:4096]
    zeros = start.count(0)
    if zeros <= len(start) / 8:
        return None
    if zeros > 0.6 * len(start):
        return "utf-32-le" if start[0] else "utf-32-be"
    return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
