"""Minari's storage, filled by a child process.

On a full disk HDF5 crashes, or prints its errors and goes on. It can swallow Ctrl-C, too.
"""

import functools
import os
import pickle
import sys
from pathlib import Path
from typing import Any

import minari
from minari.data_collector import EpisodeBuffer
from minari.dataset.minari_storage import MinariStorage

from benchmarks.common.workers import ONE_THREAD, ProcessPool

_PROBE_BYTES = 2**22


class Writer:
    """Makes a dataset for `env` in an empty folder."""

    def __init__(self, folder: Path, env: Any) -> None:
        spaces = env.observation_space, env.action_space
        self._storage = MinariStorage.new(folder / "data", *spaces, env.spec, "hdf5")
        self._steps, self._processes = env.spec.max_episode_steps, ProcessPool(ONE_THREAD)

    def add(self, episodes: list[EpisodeBuffer]) -> None:
        work = functools.partial(_add, self._storage, episodes, self._steps)
        reply = pickle.loads(self._processes.run(pickle.dumps(work)))
        if reply.status != "returned":
            for path in self._storage.data_path.iterdir():  # so that the system reports the cause
                with path.open("ab") as file:
                    file.write(bytes(_PROBE_BYTES))
            raise RuntimeError(f"The dataset could not be written: {reply.value}")

    def describe(self, metadata: dict[str, Any]) -> None:
        self._storage.update_metadata(metadata | {"minari_version": minari.__version__})

    def close(self) -> None:
        self._processes.close()


def has_diverged(episode: EpisodeBuffer, steps: int) -> bool:
    """Whether it was cut short, and not by its task."""
    return len(episode) < steps and not episode.terminations[-1]


def _exit_at_once(*_: Any) -> None:
    os._exit(1)


def _add(storage: MinariStorage, episodes: list[EpisodeBuffer], steps: int) -> None:
    sys.excepthook = sys.unraisablehook = _exit_at_once
    first, statistics = storage.total_episodes, minari.EpisodeMetadataCallback()
    storage.update_episodes(episodes)
    storage.update_episode_metadata(
        (statistics(vars(each)) | {"diverged": has_diverged(each, steps)} for each in episodes),
        range(first, first + len(episodes)),
    )
