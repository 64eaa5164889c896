"""A dataset is written in a hidden folder, which Minari ignores, and moved once it is complete."""

import contextlib
import functools
import os
import pickle
import re
import secrets
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import minari
from minari import namespace
from minari.data_collector import EpisodeBuffer
from minari.dataset.minari_dataset import DATASET_ID_RE
from minari.dataset.minari_storage import MinariStorage
from minari.storage import get_dataset_path

from benchmarks.common.output import exclusive, require_writable
from benchmarks.common.workers import ONE_THREAD, ProcessPool

# Minari's own pattern also lets through ids that it then cannot list or load.
_ID = re.compile(r"([\w-]+/)*[\w-]+-v[0-9]+")
_LEFTOVER = re.compile(r"\.(?P<name>[\w-]+-v[0-9]+)\.(lock|(?P<draft>[0-9a-f]{12}\.draft))")
_PROBE_BYTES = 2**22


def place_of(dataset_id: str) -> Path:
    if not (_ID.fullmatch(dataset_id) and DATASET_ID_RE.fullmatch(dataset_id)):
        raise ValueError(
            "--out is a dataset id such as my-lab/reach-v0, of letters, digits, - and _, with two "
            f"or more in a namespace; got {dataset_id!r}. MINARI_DATASETS_PATH chooses the folder"
        )
    if "data" in dataset_id.lower().split("/"):
        raise ValueError("A namespace called data would hide datasets from Minari: change --out")
    for outer in Path(dataset_id).parents[:-1]:
        if (get_dataset_path(str(outer)) / "data").exists():
            raise ValueError(f"{outer} is a dataset, so it cannot hold another: change --out")
    return Path(get_dataset_path(dataset_id)).absolute()


@contextlib.contextmanager
def staged(dataset_id: str, overwrite: bool) -> Iterator[Path]:
    """An empty folder, which becomes the dataset if the block succeeds."""
    place = place_of(dataset_id)
    require_writable(place.parent)
    _remove_leftovers()
    with exclusive(place):
        _require_free(place, overwrite)
        if outer := dataset_id.rpartition("/")[0]:
            with contextlib.suppress(ValueError):  # it exists
                namespace.create_namespace(outer)
        draft = place.resolve().with_name(f".{place.name}.{secrets.token_hex(6)}.draft")
        try:
            (draft / "new").mkdir(parents=True)
            yield draft / "new"
            for path in (draft / "new" / "data").iterdir():
                with path.open("r+b") as file:
                    os.fsync(file.fileno())
            _require_free(place, overwrite)  # other programs take no lock
            if os.path.lexists(place):  # its folder may be a link, or hold the user's notes
                (draft / "old").mkdir()
                (place / "data").rename(draft / "old" / "data")
                (draft / "new" / "data").rename(place / "data")
            else:
                (draft / "new").rename(place)
        except OSError as error:
            raise OSError(error.errno, error.strerror or str(error), str(place)) from None
        finally:
            _discard(draft, place)


def _require_free(place: Path, overwrite: bool) -> None:
    if not os.path.lexists(place):
        return
    if not (place / "data").is_dir():
        raise ValueError(f"{place} exists and is no dataset: move it, or choose another --out")
    if not overwrite:
        raise ValueError(f"The dataset {place} exists: add --overwrite, or choose another --out")


def _discard(draft: Path, place: Path) -> None:
    old = draft / "old" / "data"
    new = draft / "new"
    if old.exists() and new.exists() and not (place / "data").exists():
        os.renames(old, place / "data")  # it was stopped between the two renames
    shutil.rmtree(draft, ignore_errors=True)


def _remove_leftovers() -> None:
    """Discard past recordings' drafts and lock files. One that is under way holds its lock."""
    for outer in ["", *namespace.list_local_namespaces()]:
        for path in list(get_dataset_path(outer).iterdir()):
            if match := _LEFTOVER.fullmatch(path.name):
                place = path.with_name(match["name"])
                with contextlib.suppress(ValueError, OSError), exclusive(place):
                    if match["draft"]:
                        _discard(path, place)


class Writer:
    """Makes a dataset for `env` in an empty folder, by a child process.

    On a full disk HDF5 crashes, or prints its errors and goes on. It can swallow Ctrl-C, too.
    """

    def __init__(self, folder: Path, env: Any) -> None:
        spaces = env.observation_space, env.action_space
        self._storage = MinariStorage.new(folder / "data", *spaces, env.spec, "hdf5")
        self._steps = env.spec.max_episode_steps
        self._processes = ProcessPool(ONE_THREAD)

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
    first = storage.total_episodes
    statistics = minari.EpisodeMetadataCallback()
    storage.update_episodes(episodes)
    storage.update_episode_metadata(
        (statistics(vars(each)) | {"diverged": has_diverged(each, steps)} for each in episodes),
        range(first, first + len(episodes)),
    )
