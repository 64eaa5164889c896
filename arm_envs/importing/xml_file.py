"""A tolerant XML reader, for local files only and with fixed size limits."""

import encodings
import re
from pathlib import Path
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from arm_envs.text import decode_text

# For a model with all that it includes.
MAX_BYTES = 16 * 2**20
MAX_FILES = 200
MAX_ELEMENTS = 50_000
MAX_BODIES = 1000
MAX_DEPTH = 200

_DECLARED_ENCODING = re.compile(r"""<\?xml[^>]*encoding\s*=\s*["'](?!utf)([\w.-]+)""")
# ROS and MuJoCo forgive these: a late declaration, -- in a comment, a bare &, and a="1"b="2".
_COMMENTS = re.compile(r"<!--.*?(?:-->|\Z)|<\?xml\s.*?(?:\?>|\Z)", re.S)
_BARE_AMPERSAND = re.compile(r"&(?!#?[\w.-]+;)")
_QUOTED = re.compile(r'="[^"<]*"')


def is_local_file(path: Path) -> bool:
    """Rules out devices and pipes, which may never end, and Windows network shares."""
    try:
        return not str(path).startswith(("//", "\\\\")) and path.is_file()
    except OSError:
        return False


class Reader:
    """Reads the files of one model, and counts them against the limits together."""

    _bytes = _files = _elements = 0

    def read(self, path: Path) -> Element:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
        self._bytes += len(content)
        self._files += 1
        if self._bytes > MAX_BYTES or self._files > MAX_FILES:
            raise ValueError(
                f"the model is over the limit of {MAX_BYTES >> 20} MiB in {MAX_FILES} files"
            )
        # Editors that convert a file leave its declaration as it was, so that is only a candidate.
        names = _DECLARED_ENCODING.findall(content[:200].decode("latin-1").lower())
        declared = list(filter(encodings.search_function, names))
        try:
            return self._parse(_well_formed(decode_text(content, declared)))
        except expat.ExpatError as error:
            cause = expat.ErrorString(error.code)
            raise ValueError(f"line {error.lineno} is not valid XML: {cause}") from None

    def _parse(self, text: str) -> Element:
        builder = TreeBuilder()
        depth = 0

        def start(tag: str, attributes: dict[str, str]) -> None:
            nonlocal depth
            depth += 1
            self._elements += 1
            require_size(self._elements, depth)
            builder.start(tag, attributes)

        def end(tag: str) -> None:
            nonlocal depth
            depth -= 1
            builder.end(tag)

        def refuse_definition(name: str, *_: object) -> None:
            raise ValueError(
                f"line {parser.CurrentLineNumber}: XML entities and DTD rules are not read, and "
                f"{name!r} is one. Write its value in its place"
            )

        # Expat itself opens nothing, and with no namespaces an undeclared prefix does no harm.
        parser = expat.ParserCreate()
        parser.StartElementHandler = start
        parser.EndElementHandler = end
        parser.CharacterDataHandler = builder.data
        parser.EntityDeclHandler = parser.AttlistDeclHandler = refuse_definition
        parser.SkippedEntityHandler = refuse_definition
        parser.Parse(text, True)
        return builder.close()


def require_size(elements: int = 0, depth: int = 0, bodies: int = 0) -> None:
    if elements > MAX_ELEMENTS or depth > MAX_DEPTH or bodies > MAX_BODIES:
        raise ValueError(
            f"the model is over the limit of {MAX_BODIES:,} bodies and {MAX_ELEMENTS:,} elements, "
            f"nested {MAX_DEPTH} deep"
        )


def _well_formed(text: str) -> str:
    """Repair the errors that ROS and MuJoCo forgive, without changing any line number."""
    text = _COMMENTS.sub(lambda comment: "\n" * comment[0].count("\n"), text)
    return _QUOTED.sub(r"\g<0> ", _BARE_AMPERSAND.sub("&amp;", text))
