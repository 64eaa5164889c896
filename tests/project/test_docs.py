"""The docs' examples run, their links lead somewhere, and their options are the code's."""

import dataclasses
import inspect
import re
import runpy
import shlex
from pathlib import Path

import numpy as np
import pytest
import tyro
from PIL import Image
from support import ROOT, output_of

import agents
from agents.gain_file import read_gains
from agents.loading import CONTROLLERS
from arm_envs import THREE_LINK, Disturbances, load_arm
from benchmarks.cli import COMMANDS

PAGES = {
    path.name: path
    for path in [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
}
MANUAL = list(PAGES)[2:]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page].read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [page for page in MANUAL if blocks(page, "python")])
def test_python_examples_run(page, tmp_path):
    (tmp_path / "example.py").write_text("\n".join(blocks(page, "python")), "utf-8")
    assert output_of("import example; print('done')", cwd=tmp_path).endswith("done")


def test_the_readmes_snippets_reach_and_learn(tmp_path):
    (tmp_path / "example.py").write_text("\n".join(blocks("README.md", "python")), "utf-8")
    reached, *scores = map(str.split, output_of("import example", cwd=tmp_path).splitlines())
    assert reached[0] == "True" and [name for name, *_ in scores] == ["PPO", "LQR"] * 2
    # Another processor's rounding gives another training run.
    assert all(float(success) > 0.9 for _, success, _ in scores)


def test_commands_parse():
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [
        shlex.split(line, comments=True)[1:] for line in lines if line.startswith("arm-bench")
    ]
    parsed = [tyro.extras.subcommand_cli_from_dict(COMMANDS, args=words) for words in commands]
    assert set(map(type, parsed)) == set(COMMANDS.values())


def test_file_examples_open(tmp_path):
    arm, spatial_arm, gains = blocks("file-formats.md", "toml")
    (path := tmp_path / "example.toml").write_text(arm, "utf-8")
    assert load_arm(path).n_links == 2
    path.write_text(spatial_arm, "utf-8")
    assert load_arm(path).axes.shape == (3, 3)
    path.write_text(gains, "utf-8")
    assert read_gains(path)[0] == "pd"


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for link, anchor in re.findall(
        r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page].read_text("utf-8")
    ):
        target = Path(PAGES[page].parent, link or page)
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize("name", CONTROLLERS)
def test_help_explains_every_option(name):
    agent = agents.load(name, THREE_LINK)
    explained = re.findall(r"^    (\w+): \S", inspect.getdoc(type(agent).__init__), re.M)
    assert set(explained) == set(dataclasses.asdict(agent.options))


def test_the_readmes_animation_opens_as_its_script_draws_it():
    drawn = next(runpy.run_path(str(ROOT / "docs/animate.py"))["frames"]())
    with Image.open(ROOT / "docs/arms.gif") as film:
        shown = np.asarray(film.convert("RGB"), float)
    assert shown.shape == drawn.shape and np.mean(np.abs(shown - drawn) > 40) < 0.01


def test_every_disturbance_is_documented():
    text = PAGES["environments.md"].read_text("utf-8")
    assert all(f"`{field.name}`" in text for field in dataclasses.fields(Disturbances))
