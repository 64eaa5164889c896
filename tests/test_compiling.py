"""Numba's traps."""

import os
import shutil

import numpy as np
import pytest
from support import ROOT, output_of

from arm_envs.compiled.cache import _imported
from arm_envs.compiled.jit import kernel, record
from arm_envs.compiled.lanes import lane, spread
from arm_envs.compiled.small import join, view, zeros_like
from arm_envs.mechanics import dynamics

HAND = "import arm_envs; print(arm_envs.TWO_LINK.hand([0, 0])[0])"
LOGGED = "import logging, sys; logging.basicConfig(stream=sys.stdout); "
LOGGED += "logging.getLogger('arm_envs').setLevel('INFO'); "


@pytest.fixture
def package(tmp_path):
    ignore = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(ROOT / "arm_envs", tmp_path / "arm_envs", ignore=ignore)


def test_importing_and_help_load_neither_numba_nor_torch():
    printed = output_of("""
        import contextlib, sys, arm_envs, agents, benchmarks.cli
        for words in ["--help"], ["run", "--help"], ["train", "--help"]:
            with contextlib.suppress(SystemExit):
                benchmarks.cli.main(words)
        assert not {"numba", "torch", "pygame", "matplotlib"} & set(sys.modules)
    """)
    assert "--episodes" in printed


def test_an_edit_in_another_file_is_never_missed_and_a_broken_cache_is_rebuilt(package):
    def run():
        return output_of(LOGGED + HAND, cwd=package.parent, NUMBA_CACHE_DIR=None).splitlines()

    notice, first = run()
    assert "Compiling" in notice and run() == [first]
    source = package / "compiled" / "angles.py"
    source.write_text(
        source.read_text("utf-8").replace("return cos, sin", "return 2 * cos, sin"), "utf-8"
    )
    assert float(run()[-1]) == pytest.approx(2 * float(first))
    (cached,) = package.rglob("*.kernel")
    cached.write_bytes(cached.read_bytes()[:100])
    assert float(run()[-1]) == pytest.approx(2 * float(first))


@pytest.mark.parametrize("module", ["pd", "lqr", "osc", "descent", "ilqr.controller"])
def test_every_controllers_cache_depends_on_the_physics(module):
    __import__(name := f"agents.controllers.{module}")
    assert {"arm_envs.mechanics.dynamics", "arm_envs.compiled.angles"} <= _imported(name)


def test_it_steps_with_nowhere_to_write(package, tmp_path):
    # Files in the folders' places stop even root, whom permissions do not.
    for blocked in (package / "compiled" / "__pycache__", tmp_path / "home"):
        blocked.touch()
    home = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"], str(tmp_path / "home"))
    program = """
        import gymnasium as gym
        env = gym.make("arm_envs:Arm2Link-v0")
        env.reset(seed=0)
        print(env.step([0, 0])[0].shape)
    """
    assert output_of(program, cwd=tmp_path, NUMBA_CACHE_DIR=None, **home) == "(10,)"
    assert not list(tmp_path.rglob("*.kernel"))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork here")
def test_a_forked_child_steps_a_threaded_batch():
    program = """
        import os, threading, gymnasium as gym, numpy as np
        env = gym.make_vec("arm_envs:Arm3Link-v0", 4096, num_threads=2)
        env.reset(seed=0)
        env.step(np.ones((4096, 3)))
        child = os.fork()
        total = sum(env.step(np.ones((4096, 3)))[1].sum() for _ in range(20))
        print(total, threading.active_count(), flush=True)
        os._exit(os.waitpid(child, 0)[1] if child else 0)
    """
    first, second = output_of(program, timeout=120).splitlines()
    assert first == second and first.endswith(" 2")


def test_the_physics_compiles_to_vector_instructions_and_returns_its_own_arrays():
    from arm_envs import TWO_LINK

    def two_steps(arms, states):
        chain = dynamics.nominal_chain(arms[0])
        q = spread(1.0) * view(states[0].q)
        first_q, first_dq = dynamics.step(chain, q, zeros_like(q), zeros_like(q), 0.02, 2)
        second_q, _ = dynamics.step(chain, first_q, first_dq, zeros_like(q), 0.02, 2)
        both = join(first_q, second_q)
        return lane(both[1], 7), lane(both[3], 0)

    compiled = kernel(two_steps)
    compiled._cache._stamp = None  # cached code cannot be inspected
    first = TWO_LINK.step([0.1, 0.2], [0, 0], [0, 0])
    expected = first[0][1], TWO_LINK.step(*first, [0, 0])[0][1]
    assert compiled(TWO_LINK._record, record(q=np.array([0.1, 0.2]))) == pytest.approx(expected)
    code = compiled.inspect_llvm(compiled.signatures[0])
    assert "fdiv contract <8 x double>" in code and "llvm.fma.v8f64" in code
