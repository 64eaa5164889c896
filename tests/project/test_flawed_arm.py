"""examples/flawed_arm.py: its plant has the flaws that it names, and adaptive OSC copes."""

import runpy
import sys
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import ROOT

import agents
from arm_envs import THREE_LINK

example = SimpleNamespace(**runpy.run_path(str(ROOT / "examples" / "flawed_arm.py")))
LEVEL = np.zeros(3)


def test_gears_let_the_links_sag_behind_the_encoders():
    inertias, weight = np.diagonal(THREE_LINK.mass_matrix(LEVEL)), THREE_LINK.gravity_torque(LEVEL)
    payload = THREE_LINK.force_to_torque(LEVEL, [0, 0.3 * 9.81])
    loads = [(0.8 * weight, 25), (1.2 * weight + payload, 10)]  # they still ring a little
    springs = [np.degrees(torque / (inertias * (2 * np.pi * hz) ** 2)) for torque, hz in loads]
    for seed in range(5):
        for flaw, least, most in [("backlash", 0.1, 0.55), ("elastic", *springs)]:
            plant = example.Plant(THREE_LINK, LEVEL, [flaw], seed)
            sag = -np.degrees(plant.data.qpos[1::2])
            assert_allclose(plant.read()[1], LEVEL, atol=1e-3)
            assert (least < sag).all() and (sag < most).all()


def test_a_cheap_arm_has_uneven_periods_coarse_angles_and_no_speeds():
    plant, times = example.Plant(THREE_LINK, LEVEL + 0.3, ["jitter"], 0), []
    for _ in range(30):
        time, q, dq = plant.read()
        plant.wait()
        times.append(time)
    assert dq is None
    assert_allclose([min(np.diff(times)), max(np.diff(times))], [0.016, 0.024])
    assert_allclose(q * 4096 / (2 * np.pi), np.round(q * 4096 / (2 * np.pi)))


@pytest.mark.filterwarnings("ignore:OSC cannot explain")
@pytest.mark.parametrize(
    ("flaws", "action", "least", "episodes"),
    [
        (["backlash"], "torque", 0.9, 30),
        (["elastic"], "torque", 0.9, 30),
        (["jitter"], "torque", 0.95, 30),
        (list(example.FLAWS), "torque", 0.7, 60),  # many end within 1 mm of the bound
        ([], "position", 0.95, 30),
    ],
)
def test_adaptive_osc_copes_through_the_driver(flaws, action, least, episodes):
    env = gym.make("Arm3Link-v0", action=action).unwrapped
    agent = agents.OSC(env, adaptive=True)
    reached, faults = zip(
        *(example.play(agent, env, flaws, seed) for seed in range(episodes)), strict=True
    )
    assert np.mean(reached) >= least and not any(faults)


def test_a_policy_copes_without_a_speed_sensor():
    env = gym.make("Arm3Link-v0").unwrapped
    agent = agents.load("ppo-hardware", env)
    assert sum(example.play(agent, env, ["jitter"], seed)[0] for seed in range(15)) >= 14


def test_it_prints_a_table(monkeypatch, capsys):
    flags = "--agents osc:adaptive --flaws hardware --episodes 2"
    monkeypatch.setattr(sys, "argv", ["flawed_arm.py", *flags.split()])
    example.main()
    assert capsys.readouterr().out.splitlines()[-1].split() == ["osc:adaptive", "100"]
