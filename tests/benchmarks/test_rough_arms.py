"""The commands on arms with stops, friction, odd masses and passive joints."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import least_squares
from support import STOPS, changed, irregular_arm

import agents
from agents.gain_file import read_gains
from arm_envs import THREE_LINK, TWO_LINK, Arm
from benchmarks.common.tasks import choose_task
from benchmarks.train.checkpoint import read_checkpoint

pytestmark = pytest.mark.usefixtures("blank_charts")
ROUGH = changed(TWO_LINK, friction=0.1, com_offset=0.01, min_angle=[None, 0], max_angle=[None, 2.6])


def test_every_command_works_on_it_and_every_file_holds_it(cli):
    ROUGH.save("arm.toml")
    assert cli("tune --arm arm.toml --agent pd --trials 2 --episodes 2 --out g.toml")[0] == 0
    assert cli("tune --arm arm.toml --agent pd --trials 3 --episodes 2 --out g.toml")[0] == 0
    assert cli("train --arm arm.toml --steps 1")[0] == 0
    assert cli("watch --arm arm.toml --agents g.toml runs --episodes 1 --save a.gif")[0] == 0
    assert cli("run --arm arm.toml --agents g.toml runs --scenario center-out")[0] == 0
    results, search = (
        json.loads(Path(p).read_text()) for p in ("results/results.json", "g.trials.json")
    )
    assert results["results"][0]["success_rate"] == 1
    assert [
        read_gains(Path("g.toml"))[2],
        Arm(**search["settings"]["arm"]),
        Arm(**results["meta"]["settings"]["arms"]["ArmReach-v0"]),
        read_checkpoint(next(Path("runs").rglob("checkpoint.zip"))).arm,
        agents.load("runs", ROUGH).arm,
    ] == [ROUGH] * 5


@pytest.mark.parametrize(
    "arm",
    [
        changed(THREE_LINK, **STOPS),
        changed(TWO_LINK, min_angle=[-2, -2.5], max_angle=[-1, -0.2]),
        changed(TWO_LINK, min_angle=[7, None], max_angle=[None, -0.5]),
        irregular_arm(0, 3, min_angle=-0.3, max_angle=0.3),
    ],
)
def test_center_out_has_a_circle_that_the_stops_allow(arm):
    task = choose_task(None, arm).under("center-out")
    task.reset(env := task.make_vec(8), 0)
    radii = np.linalg.norm(env.target - arm.hand(env.q), axis=1)
    assert np.ptp(radii) < 1e-9 and radii[0] > 0.005 * arm.reach
    for q, target in zip(env.q, env.target, strict=True):
        bounds = arm.min_angle, arm.max_angle
        nearest = least_squares(lambda q, to: arm.hand(q) - to, q, bounds=bounds, args=[target])
        assert np.abs(nearest.fun).max() < 1e-4


@pytest.mark.parametrize("command", ["run", "watch --save a.gif"])
def test_the_defaults_leave_out_controllers_that_need_every_motor(command, cli):
    changed(TWO_LINK, max_torque=[16, 0]).save("arm.toml")
    code, table, messages = cli(f"{command} --arm arm.toml --episodes 1")
    assert code == 0 and messages.count("Left out pd, lqr, spsa, fdsa, osc") == 1
    assert "joint 1 is passive" in messages and (command != "run" or "\nilqr " in table)
    code, _, messages = cli(f"{command} --arm arm.toml --agents ilqr pd")
    assert code == 1 and "PD needs a motor" in messages
    changed(TWO_LINK, max_torque=0).save("arm.toml")
    assert "no motor at all" in cli(f"{command} --arm arm.toml")[2]
