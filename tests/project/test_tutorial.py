"""The tutorial does what it says, from public names alone."""

import ast
import json
import re
import runpy
import shlex
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
from PIL import Image
from support import ROOT, central_differences, irregular_arm, output_of

import arm_envs
from agents import gradients

PAGE = (ROOT / "docs/tutorial.md").read_text("utf-8")
DRAW = ROOT / "docs/tutorial/draw.py"
DRAWING = runpy.run_path(str(DRAW))
CODE = DRAWING["CODE"]
PICTURES = re.findall(r"^!\[.*\]\(tutorial/(.*)\)", PAGE, re.M)


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("student") / re.search(r"a file `(\w+\.py)`", PAGE)[1]
    path.write_text(CODE, "utf-8")
    return path


@pytest.fixture(scope="module")
def mine(file):
    return SimpleNamespace(**runpy.run_path(str(file)))


def type_command(name, folder):
    words = shlex.split(re.search(rf"^arm-bench ({name} .*)", PAGE, re.M)[1])
    program = f"""
        import sys, types
        from benchmarks.cli import main
        sys.modules["benchmarks.run.report"] = types.SimpleNamespace(
            report_sections=lambda *_: [], save_figures=None
        )
        raise SystemExit(main({words}))
    """
    output_of(program, cwd=folder)


def test_it_prints_what_its_comments_say_and_warns_of_nothing(file):
    promised = re.findall(r"^(?! ).*\b(?:print|play)\(.*  # (.*)", CODE, re.M)
    printed = output_of(CODE, cwd=file.parent, PYTHONWARNINGS="error::UserWarning")
    assert printed.splitlines() == promised


def test_it_uses_public_names_alone():
    public = {"arm_envs": arm_envs.__all__, "agents": ["gradients"], "functools": ["partial"]}
    for node in ast.walk(ast.parse(CODE)):
        if isinstance(node, ast.Import):
            assert {each.name for each in node.names} <= {"gymnasium", "numpy"}
        elif isinstance(node, ast.ImportFrom):
            assert {each.name for each in node.names} <= set(public[node.module])
        elif isinstance(node, ast.Attribute):
            assert not re.fullmatch(r"_(?!_name__).*", node.attr)
            assert ast.unparse(node.value) != "gradients" or node.attr in gradients.__all__


def test_its_jacobian_is_the_derivative_of_the_hand_on_any_arm(mine):
    arm, q = irregular_arm(0, 3), np.array([2.0, -0.7, 1.1])
    hand, jacobian = mine.hand_and_jacobian(arm, q)
    assert np.allclose(hand, arm.hand(q))
    assert np.allclose(jacobian, central_differences(arm.hand, q))


def test_pd_sags_by_gravity_over_kp(mine):
    sags = []
    for kp in (20, 40):
        q, _, target = (each[-1] for each in DRAWING["played"](mine, mine.pd, kp=kp))
        error = mine.arm.inverse_kinematics(target, q) - q
        assert error == pytest.approx(mine.arm.gravity_torque(q) / kp, rel=0.01)
        sags.append(target[1] - mine.arm.hand(q)[1])
    assert sags[0] > sags[1] > 0.01


def test_coriolis_makes_most_of_the_elbows_bump(mine):
    def complete(arm, q, dq, target):
        return mine.compensated(arm, q, dq, target) + arm.coriolis(q, dq)

    runs = [DRAWING["played"](mine, law)[0] for law in (mine.compensated, complete)]
    without, with_it = (q[0, 1] - q[:, 1].min() for q in runs)
    assert with_it < without / 2


def test_its_lqr_has_scipys_gain(mine):
    arm, goal = mine.arm, mine.goal
    hold = arm.gravity_torque(goal)
    A, B = arm.linearize(goal, [0, 0], hold)
    Q, R = np.diag([10, 10, 0.03, 0.03]), np.diag(arm.max_torque**-2)
    P = scipy.linalg.solve_discrete_are(A, B, Q, R)
    gain = -central_differences(
        lambda s: mine.lqr(arm, goal + s[:2], s[2:], mine.target), np.zeros(4), step=1e-3
    )
    assert gain == pytest.approx(np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A), rel=1e-3)


def test_run_gives_the_pages_table(file):
    type_command("run", file.parent)
    results = json.loads((file.parent / "results/results.json").read_text("utf-8"))["results"]
    rows = re.findall(r"^\| `(.*)` \| (.*) \| (.*) \|", PAGE, re.M)
    for result, (agent, success, settle) in zip(results, rows, strict=True):
        assert (result["agent"], 100 * result["success_rate"]) == (agent, float(success))
        assert result["settle_time_mean"] == pytest.approx(float(settle), abs=0.02), agent


def test_watch_saves_a_film(file):
    type_command("watch", file.parent)
    with Image.open(file.parent / "race.gif") as film:
        assert film.n_frames > 10


def test_the_script_draws_every_picture(tmp_path):
    DRAWING["main"](tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(PICTURES)


@pytest.mark.parametrize("name", PICTURES)
def test_pictures_are_of_todays_code(name):
    is_current = DRAWING["STAMP"].encode() in (DRAW.parent / name).read_bytes()
    assert is_current, "Run python docs/tutorial/draw.py"
