"""Frames as a GIF or an MP4, by FFmpeg. No display is needed, and no frames pile up in memory."""

import contextlib
import itertools
import subprocess
import tempfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from arm_envs import checks
from arm_envs.files import write_atomically
from benchmarks.common.output import require_writable

Frames = Iterable[np.ndarray]

_GIF_PERIOD = 0.04  # s: many viewers slow down a GIF with much shorter frames
# A GIF is first a lossless film, from which a second pass takes one palette for all its frames.
_FILMS = {
    ".gif": {"codec": "qtrle", "pix_fmt_out": "rgb24", "macro_block_size": 1},
    ".mp4": {"quality": 7, "macro_block_size": 2, "output_params": ["-f", "mp4"]},
}
_TO_GIF = (
    "-v error -i film.mov -i film.mov -lavfi [0]palettegen[p];[1][p]paletteuse=dither=none -f gif -"
)


def require_savable(path: Path) -> None:
    checks.choice("file type", path.suffix.lower(), _FILMS)
    require_writable(path.parent, [path.name])


def save(path: Path, frames: Frames, dt: float) -> None:
    require_savable(path)
    write_atomically(path, encoded(path.suffix.lower(), frames, dt))


def encoded(suffix: str, frames: Frames, dt: float) -> bytes:
    import imageio_ffmpeg

    stride = max(1, round(_GIF_PERIOD / dt)) if suffix == ".gif" else 1
    frames = itertools.islice(frames, 0, None, stride)
    first = next(frames)
    with tempfile.TemporaryDirectory() as folder:
        film = Path(folder, "film.mov")
        size = first.shape[1::-1]
        writer = imageio_ffmpeg.write_frames(str(film), size, fps=1 / dt / stride, **_FILMS[suffix])
        with contextlib.closing(writer):
            for frame in itertools.chain([None, first], frames):  # None starts it
                writer.send(frame)
        if suffix == ".mp4":
            return film.read_bytes()
        command = imageio_ffmpeg.get_ffmpeg_exe(), *_TO_GIF.split()
        return subprocess.check_output(command, stdin=subprocess.DEVNULL, cwd=folder)
