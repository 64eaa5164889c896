"""What the commands write destroys nothing of the user's, and names no folder of their machine."""

import io
import os
import stat
import zipfile
from pathlib import Path

import pytest
from support.logs import record, save
from support.model_files import urdf
from support.training import small_recipes  # noqa: F401

from arm_envs import TWO_LINK
from arm_envs.files import without_folders, write_atomically, write_together
from benchmarks.record import recording
from benchmarks.tune import search

pytestmark = pytest.mark.usefixtures("small_recipes", "blank_charts")

ARM = "--env Arm2Link-v0"
COMMANDS = {
    f"run {ARM} --agents zero --episodes 1 --out out": "results.json report.html episodes.csv",
    f"watch {ARM} --agents zero --episodes 1 --save out/a.gif": "a.gif",
    f"tune {ARM} --agent pd --trials 1 --episodes 1 --out out/a.toml": "a.toml",
    f"export {ARM} --agent ppo --out out/a.onnx": "a.onnx",
    "gradients --studies jacobians --repeats 1 --episodes 1 --out out": "gradients.html",
    "import arm.urdf --out out/a.toml": "a.toml a.png",
    "identify log.csv --arm two_link --out out/a.toml": "a.toml a.html",
}
TASK = """
import arm_envs
TASK = arm_envs.Task(lambda arm, rng: {"goal": [0.1, 0.2]}, lambda s: s.hand - s.goal,
                     steps=5, arm="two_link")
"""


@pytest.fixture(autouse=True)
def _quick(monkeypatch, tmp_path):
    monkeypatch.setattr(search, "HELD_OUT_EPISODES", 2)
    monkeypatch.setattr(recording, "REFERENCE_EPISODES", 2)
    monkeypatch.chdir(tmp_path)


def backups():
    return sorted(path.read_bytes() for path in Path().rglob("*.backup*"))


@pytest.mark.parametrize("line", COMMANDS, ids=lambda line: line.split()[0])
def test_a_command_keeps_the_users_files_and_replaces_its_own(line, cli):
    Path("arm.urdf").write_text(urdf())
    save("log.csv", record(TWO_LINK))
    Path("out").mkdir()
    mine = {Path("out", name): f"my {name}".encode() for name in COMMANDS[line].split()}
    for path, content in mine.items():
        path.write_bytes(content)
    code, _, messages = cli(line)
    assert code == 0 and ".backup1." in messages
    assert cli(line)[0] == 0 and backups() == sorted(mine.values())
    assert all(path.read_bytes() != content for path, content in mine.items())


def test_training_keeps_a_users_file_and_a_policy_that_has_no_checkpoint(cli):
    (folder := Path("runs/ppo/Arm2Link-v0/seed0")).mkdir(parents=True)
    (folder / "policy.npz").write_text("mine")
    assert cli(f"train {ARM} --steps 600")[0] == 0 and backups() == [b"mine"]
    for name in ("checkpoint.zip", "model.zip"):
        (folder / name).unlink()
    assert "no checkpoint" in cli(f"train {ARM} --steps 600")[2]


@pytest.mark.filterwarnings("ignore:.*is kept as")
def test_each_edit_gets_a_backup_and_so_does_another_commands_output():
    path = Path("arm.toml")
    for edit in ("a", "b"):
        write_atomically(path, "x")
        path.write_text(edit)
    write_atomically(path, "tuned")
    write_together({path: "imported", Path("arm.png"): b""})
    assert backups() == [b"a", b"b", b"tuned"]


@pytest.mark.skipif(os.name != "posix", reason="it needs links and permissions")
def test_links_and_permissions_stay():
    link, target = Path("link.toml"), Path("far", "arm.toml")
    link.symlink_to(target)
    write_atomically(link, "first")
    target.chmod(0o600)
    write_atomically(link, "second")
    assert link.is_symlink() and target.read_text() == "second" and not backups()
    assert stat.S_IMODE(target.stat().st_mode) == 0o600
    os.mkfifo(pipe := Path("pipe"))
    with pytest.raises(OSError, match="no regular file"):
        write_atomically(pipe, "text")
    assert pipe.is_fifo()


@pytest.mark.skipif(os.name != "posix", reason="its paths are POSIX's")
@pytest.mark.parametrize(
    ("text", "stored"),
    [
        ("/home/my name/throw.py:THROW", "throw.py:THROW"),
        ("HERE/tasks/throw.py:THROW", "tasks/throw.py:THROW"),
        ("/a/runs/ppo/", "ppo/"),
        ("/a/model.zip:statistics=/b/c/s.pkl", "model.zip:statistics=s.pkl"),
        ("No file: '/a/b.txt' or '/c/d', in m/s", "No file: 'b.txt' or 'd', in m/s"),
        *((same, same) for same in ("runs/ppo/x", "../a/b", "a / b / c", "https://a.org/b/c")),
    ],
)
def test_absolute_paths_lose_their_folders(text, stored):
    assert without_folders(text.replace("HERE", str(Path.cwd()))) == stored


def unpacked(content):
    if not content.startswith(b"PK"):
        return content
    archive = zipfile.ZipFile(io.BytesIO(content))
    return b"".join(unpacked(archive.read(name)) for name in archive.namelist())


def test_no_stored_file_names_a_folder_of_this_machine(cli, tmp_path, monkeypatch):
    private, shared = tmp_path / "private", tmp_path / "shared"
    for folder in (private / "a", private / "b", shared):
        folder.mkdir(parents=True)
    (private / "own.py").write_text(TASK)
    (shared / "bad.py").write_text(f"def agent(env): open({str(private / 'absent')!r})")
    gains = [private / folder / "gains.toml" for folder in "ab"]
    for path in gains:
        path.write_text('controller = "ilqr"')
    log = save(private / "log.csv", record(TWO_LINK, push=lambda t: 4.0 * (t % 5 > 4.3)))
    monkeypatch.chdir(shared)
    monkeypatch.syspath_prepend(shared)
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(shared / "store"))
    task = "--task", f"{private / 'own.py'}:TASK"
    assert cli("train --steps 600", *task)[0] == cli("export --agent runs/ppo", *task)[0] == 0
    assert cli("tune --agent ilqr --trials 1 --episodes 1", *task)[0] == 0
    assert cli("record --episodes 1 --agent", gains[0], *task)[0] == 0
    assert "failed: bad:agent" in cli("run --episodes 1 --agents bad:agent", *gains, *task)[2]
    assert cli("identify --arm two_link", log)[0] == 0
    assert "a/gains.toml" in Path("results/episodes.csv").read_text()
    assert "log.csv" in Path("fitted.html").read_text("utf-8")
    stored = [path for path in Path().rglob("*") if path.is_file() and "bad" not in path.name]
    assert {path.suffix for path in stored} >= {".zip", ".onnx", ".toml", ".hdf5", ".json", ".html"}
    for path in stored:
        assert tmp_path.name.encode() not in unpacked(path.read_bytes()), path
