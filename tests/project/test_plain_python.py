"""Under NUMBA_DISABLE_JIT=1 the same code runs on NumPy arrays. That also checks the compiler."""

import os
import pickle
import subprocess
import sys

from numpy.testing import assert_allclose
from support import ROOT, output_of, reference_cases


def test_compiled_and_plain_results_agree():
    variables = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    plain = pickle.loads(
        subprocess.check_output(
            [sys.executable, "-m", "support.reference_cases"], env=variables, cwd=ROOT / "tests"
        )
    )
    for case, results in reference_cases.cases():
        for ours, theirs in zip(results, plain.pop(case), strict=True):
            assert_allclose(ours, theirs, rtol=1e-6, atol=1e-6, err_msg=case)
    assert not plain


def test_a_debugger_stops_in_a_law_and_sees_numpy_arrays(tmp_path):
    program = """
        import io, pdb, sys, gymnasium as gym, agents, arm_envs
        from agents.controllers.pd import pd_law
        env = gym.make("Arm2Link-v0")
        commands = io.StringIO("break pd_law\\ncontinue\\np now.q, type(now.mass)\\ncontinue\\n")
        agent, (seen, _) = agents.PD(env), env.reset(options={"q": [0.0, 0.0]})
        pdb.Pdb(stdin=commands, stdout=sys.stdout, readrc=False).run("agent.predict(seen)")
    """
    printed = output_of(program, NUMBA_DISABLE_JIT="1", NUMBA_CACHE_DIR=str(tmp_path))
    assert "(array([0., 0.]), <class 'numpy.ndarray'>)" in printed and not list(tmp_path.iterdir())
