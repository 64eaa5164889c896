"""The controllers' actions on fixed observations, so that a refactoring cannot change them unseen.

After a change that is meant, `PYTHONPATH=tests python -P tests/agents/test_pinned_actions.py`
writes them anew.
"""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import reference_cases

from agents.loading import CONTROLLERS
from arm_envs import THREE_LINK

PINNED = Path(__file__).with_name("pinned_actions.json")
CASES = {
    **{name: (name, THREE_LINK, {}) for name in CONTROLLERS},
    **{f"{name} rough": (name, reference_cases.rough(3), {}) for name in CONTROLLERS},
    **{f"{name} adaptive": (name, THREE_LINK, {"adaptive": True}) for name in CONTROLLERS},
    **{f"{name} path": (name, THREE_LINK, {"env_id": "ArmTrack-v0"}) for name in CONTROLLERS},
    **{
        f"{name} circles": (name, THREE_LINK, {"env_id": "ArmObstacles-v0"})
        for name in ("pd:shield", "fdsa", "ilqr", "mppi")
    },
    **{
        f"{name} cost": (name, THREE_LINK, {"cost": reference_cases.own_cost})
        for name in ("fdsa", "ilqr", "mppi")
    },
}


def actions(case):
    name, arm, options = CASES[case]
    return np.array(reference_cases.actions(name, arm, **options), float)


@pytest.mark.parametrize("case", CASES)
def test_actions_are_the_pinned_ones(case):
    assert_allclose(actions(case), json.loads(PINNED.read_text())[case], atol=1e-5)


if __name__ == "__main__":
    lines = [f' "{case}": {actions(case).round(7).tolist()}' for case in CASES]
    PINNED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
