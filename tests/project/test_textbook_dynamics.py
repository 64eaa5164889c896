"""examples/textbook_dynamics.py and the kernels give the same M, C and g."""

import runpy
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import ROOT, irregular_arm
from support.robots import skewed_arm

from arm_envs import PANDA

PATH = str(ROOT / "examples" / "textbook_dynamics.py")
example = SimpleNamespace(**runpy.run_path(PATH))


@pytest.mark.parametrize(
    "arm",
    [irregular_arm(0, 2), irregular_arm(1, 3), PANDA, skewed_arm(0, 7)],
    ids=["2 planar links", "3 planar links", "Panda", "7 skewed axes"],
)
def test_the_kernels_compute_the_textbook_terms(arm):
    for q, dq in np.random.default_rng(0).uniform(-4, 4, (3, 2, arm.n_links)):
        assert_allclose(example.mass_matrix(arm, q), arm.mass_matrix(q), rtol=0, atol=1e-12)
        assert_allclose(example.coriolis(arm, q, dq), arm.coriolis(q, dq), rtol=0, atol=1e-7)
        assert_allclose(example.gravity_torque(arm, q), arm.gravity_torque(q), rtol=0, atol=1e-12)


def test_it_prints_differences_that_are_only_rounding(capsys):
    runpy.run_path(PATH, run_name="__main__")
    rows = [line.split() for line in capsys.readouterr().out.splitlines() if line.startswith(" ")]
    assert [row[0] for row in rows] == ["M", "C", "g"] * 2
    assert max(float(row[1]) for row in rows) < 1e-8
