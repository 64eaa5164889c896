"""An MJCF file as one tree that MuJoCo can compile without its visual assets.

Includes are read here, and not by MuJoCo, so that they share one decoding and one set of limits.
"""

import re
from pathlib import Path
from xml.etree.ElementTree import Element, tostring

import numpy as np

from arm_envs.compiled.jit import Floats
from arm_envs.importing.xml_file import Reader, is_local_file, require_size

_NO_MECHANICS = {"visual", "statistic", "size", "custom", "sensor", "contact"}
_NO_MECHANICS |= {"texture", "material", "skin", "hfield", "light", "camera"}
_SOFT = {"composite", "flexcomp", "deformable", "flex", "flexvert", "flexstrain"}
_UNUSED_ATTRIBUTES = ("material", "user", "nsample", "interp")
_VISUAL_FILE_NAME = re.compile(r"(visual|skybox|material|texture|light)s?")


class Document:
    """The main file's `text`, the `models` that it attaches by name, and what was left out.

    `keyframes` are names and qpos. They are kept from MuJoCo, which refuses a file for a stale one.
    """

    def __init__(self, root: Element, path: Path, reader: Reader) -> None:
        self.models: dict[str, bytes] = {}
        self.notes: list[str] = []
        self.keyframes: list[tuple[str, str]] = []
        self._reader = reader
        self._sources: dict[Element, Path] = {}  # the folder of the file that each came from
        self._prepare(root, [path])
        self.text = tostring(root, encoding="unicode")

    def _prepare(self, root: Element, files: list[Path]) -> Floats:
        """Inline includes and load attached models. Returns the model's size once expanded."""
        folder = files[-1].parent
        root[:] = self._contents(root, folder, files, depth=0)
        keys = [key for key in root.findall("keyframe/key") if "qpos" in key.attrib]
        root[:] = [child for child in root if child.tag != "keyframe"]
        _find_meshes(root, folder, self._sources)
        attached = np.zeros(2)
        for model in root.findall("asset/model"):
            name = model.get("file", "")
            if not (path := _first_file(name, [folder, self._sources[model]])):
                raise ValueError(f"the attached model {name!r} is not a file in {folder}")
            inner = self._read(path, files)
            attached = np.maximum(attached, self._prepare(inner, [*files, path]))
            model.set("file", f"attached{len(self.models)}.xml")
            model.attrib.pop("content_type", None)
            self.models[model.attrib["file"]] = tostring(inner)
        # The main file's are set last. An attached model's refer to other addresses.
        self.keyframes = [(key.get("name", ""), key.attrib["qpos"]) for key in keys]
        return _expanded_size(root, attached)

    def _contents(
        self, parent: Element, folder: Path, files: list[Path], depth: int
    ) -> list[Element]:
        """An element's children, with includes inlined and non-mechanical elements removed."""
        require_size(depth=depth + len(files))
        kept = []
        for child in parent:
            if child.tag == "include":
                name = child.get("file", "")
                if path := _first_file(name, [folder, files[-1].parent]):
                    inner = self._read(path, files)
                    kept += self._contents(inner, folder, [*files, path], depth)
                elif _VISUAL_FILE_NAME.fullmatch(Path(name).stem):
                    self.notes.append(f"The missing include {name} is assumed to be only visual.")
                else:
                    raise ValueError(
                        f"the include {name!r} is not a file in {folder}. Put it there, or if it "
                        "holds nothing of the arm, delete the line"
                    )
            elif child.tag in _SOFT:
                self.notes.append(f"<{child.tag}> is left out, with its mass.")
            elif child.tag not in _NO_MECHANICS:
                self._simplify(child)
                child[:] = self._contents(child, folder, files, depth + 1)
                self._sources[child] = files[-1].parent
                kept.append(child)
        return kept

    def _simplify(self, element: Element) -> None:
        for name in _UNUSED_ATTRIBUTES:
            element.attrib.pop(name, None)
        # A plugin needs a few states, but a huge count would exhaust memory.
        if len(element.get("actdim", "")) > 2:
            del element.attrib["actdim"]
        if element.attrib.pop("delay", "0").strip("0. "):
            self.notes.append("The actuators' delay is dropped: Disturbances has `latency`.")
        if element.tag == "compiler":  # these take away frames and shapes, and change no dynamics
            element.attrib.pop("fusestatic", None)
            element.attrib.pop("discardvisual", None)
        if element.tag == "site":  # only its frame matters
            element.attrib.pop("mesh", None)
            if element.get("type") == "mesh":
                element.set("type", "sphere")
        if element.tag == "flag" and element.get("sleep") == "enable":
            self.notes.append("The flag sleep is dropped: an arm at rest is never frozen.")

    def _read(self, path: Path, files: list[Path]) -> Element:
        if any(path.samefile(each) for each in files):
            raise ValueError(f"{path} includes itself")
        try:
            return self._reader.read(path)
        except ValueError as error:
            raise ValueError(f"in {path}, {error}") from None


def _first_file(name: str, folders: list[Path]) -> Path | None:
    paths = (folder / name.replace("\\", "/") for folder in folders)
    return next(filter(is_local_file, paths), None)


def _find_meshes(root: Element, folder: Path, sources: dict[Element, Path]) -> None:
    """Give each mesh its full path, or take it out if it is missing or generated."""
    settings: dict[str, str] = {}
    for compiler in root.findall("compiler"):
        settings |= compiler.attrib
        compiler.attrib.pop("strippath", None)
    meshes = settings.get("meshdir", settings.get("assetdir", ""))
    for assets in root.findall("asset"):
        for mesh in assets.findall("mesh"):
            name = mesh.get("file", "").replace("\\", "/")
            name = Path(name).name if settings.get("strippath") == "true" else name
            path = _first_file(name, [folder / meshes, sources[mesh]])
            if path:
                mesh.set("file", str(path.absolute()))
            elif name or "vertex" not in mesh.attrib:
                assets.remove(mesh)


def _expanded_size(element: Element, attached: Floats) -> Floats:
    """Elements and bodies after expanding <replicate> and <attach>, which count as bodies too.

    Expanding them takes MuJoCo quadratic time.
    """
    size = np.array([1.0, element.tag in ("body", "replicate", "attach")])
    size += sum(_expanded_size(child, attached) for child in element)
    if element.tag == "attach":
        size += attached
    if element.tag == "replicate":
        if not (count := element.get("count", "").strip()).isdecimal():
            raise ValueError(f"count of <replicate> must be a whole number; got {count!r:.80}")
        size *= max(float(count), 1)
    require_size(size[0], bodies=size[1])
    return size
