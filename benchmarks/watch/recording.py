"""Episodes as a GIF or an MP4. No display is needed."""

import io
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
from PIL import Image

from arm_envs.drawing import painter
from benchmarks.common.tasks import TaskSetup
from benchmarks.watch.stage import Stage

MAX_STEPS = 2000  # a GIF is put together in memory
_GIF_PERIOD = 0.04  # s: many viewers slow down a GIF with much shorter frames

Frames = Iterator[np.ndarray]


def frames(stage: Stage, seeds: Iterable[int]) -> Frames:
    for seed in seeds:
        stage.reset(seed)
        while not stage.is_over:
            stage.step()
            yield painter.pixels(stage.picture())


def _gif(pictures: Frames, task: TaskSetup) -> bytes:
    stride = max(1, round(_GIF_PERIOD / task.dt))
    palette = Image.new("P", (1, 1))  # one for all frames: no flicker, and only changes are stored
    palette.putpalette(painter.palette(task.arm))
    first, *rest = (
        Image.fromarray(picture).quantize(palette=palette, dither=Image.Dither.NONE)
        for i, picture in enumerate(pictures)
        if i % stride == 0
    )
    duration = 1000 * task.dt * stride
    first.save(
        buffer := io.BytesIO(), "GIF", save_all=True, append_images=rest, duration=duration, loop=0
    )
    return buffer.getvalue()


def _mp4(pictures: Frames, task: TaskSetup) -> bytes:
    import imageio_ffmpeg

    with tempfile.TemporaryDirectory() as folder:
        path, first = Path(folder, "video.mp4"), next(pictures)
        writer = imageio_ffmpeg.write_frames(
            str(path), first.shape[1::-1], fps=1 / task.dt, quality=7
        )
        try:
            writer.send(None)
            writer.send(first)
            for picture in pictures:
                writer.send(picture)
        finally:
            writer.close()
        return path.read_bytes()


ENCODERS: dict[str, Callable[[Frames, TaskSetup], bytes]] = {".gif": _gif, ".mp4": _mp4}
