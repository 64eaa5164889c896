"""Episodes as a GIF or an MP4. No display is needed."""

import io
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from agents.specs import NamedAgent
from arm_envs import checks
from arm_envs.drawing import colours, painter
from arm_envs.files import write_atomically
from benchmarks.common import terminal
from benchmarks.common.output import require_writable
from benchmarks.common.tasks import TaskSetup
from benchmarks.watch.stage import HOLD_STEPS, Stage

MAX_STEPS = 2000  # a GIF is put together in memory
_EPISODES = 3  # by default
_GIF_PERIOD = 0.04  # s: many viewers slow down a GIF with much shorter frames

Frames = Iterator[np.ndarray]


def save(
    path: Path,
    tasks: Sequence[TaskSetup],
    named_agents: Sequence[NamedAgent],
    seed: int,
    episodes: int | None,
) -> None:
    if not (most := MAX_STEPS // max(tasks[0].steps, HOLD_STEPS)):
        raise ValueError(
            f"--save takes up to {MAX_STEPS:,} steps, and one episode of {tasks[0].title} has "
            f"{tasks[0].steps:,}: watch it in the window"
        )
    if episodes is None:
        episodes = min(max(_EPISODES, len(tasks)), most)
    checks.integer("episodes", episodes, 1, most)
    encode = ENCODERS[checks.choice("file type", path.suffix.lower(), ENCODERS)]
    require_writable(path.parent, [path.name])
    stage = Stage(tasks, named_agents, seed)
    with terminal.progress() as progress:
        seeds = progress.track(range(seed, seed + episodes), description="Recording")
        write_atomically(path, encode(frames(stage, seeds), stage.task))
    terminal.say(f"Saved {path}")


def frames(stage: Stage, seeds: Iterable[int]) -> Frames:
    for seed in seeds:
        stage.reset(seed)
        while not stage.is_over:
            stage.step()
            yield painter.pixels(stage.picture())


def _gif(pictures: Frames, task: TaskSetup) -> bytes:
    stride = max(1, round(_GIF_PERIOD / task.dt))
    palette = Image.new("P", (1, 1))  # one for all frames: no flicker, and only changes are stored
    palette.putpalette(colours.palette(task.arm.is_spatial))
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
        path = Path(folder, "video.mp4")
        first = next(pictures)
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
