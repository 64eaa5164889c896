"""The compiled layer's traps: its cache, its waits, and its small arrays."""

import os
import re
import shutil
import signal
import sys
import typing

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import ROOT, output_of, python

from arm_envs import TWO_LINK
from arm_envs.compiled import lanes
from arm_envs.compiled.backend import cache, internals, units, waiting
from arm_envs.compiled.backend.fingerprint import UNIQUE, Fingerprints
from arm_envs.compiled.jit import by_parts, compiled, inlined, kernel, record
from arm_envs.compiled.small import OptionalField, assign, halves, join, view, zeros_like
from arm_envs.mechanics import dynamics, planar
from arm_envs.mechanics.spatial import dynamics as spatial

LOGGED = """
import logging, sys
logging.basicConfig(stream=sys.stdout)
logging.getLogger('arm_envs').setLevel('INFO')
"""
HAND = LOGGED + "import arm_envs; print(arm_envs.TWO_LINK.hand([0, 0])[0].round(9))"
SCALED = """
from arm_envs.compiled.jit import compiled, kernel
FACTOR = {}
@compiled
def scaled(x):
    return FACTOR * x
twice = kernel(lambda x: scaled(scaled(x)))
"""


@pytest.fixture
def package(tmp_path):
    ignore = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(ROOT / "arm_envs", tmp_path / "arm_envs", ignore=ignore)


@pytest.fixture
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache" / "arm-envs"


def fresh_kernel():
    """One that no process has compiled yet."""
    offset = float(int.from_bytes(os.urandom(5)))
    inner = compiled(lambda x: x + offset)
    return kernel(lambda x: inner(x) - offset)


def test_importing_and_help_load_neither_numba_nor_torch():
    printed = output_of("""
        import contextlib, sys, arm_envs, agents, benchmarks.cli
        for words in ["--help"], ["run", "--help"], ["train", "--help"]:
            with contextlib.suppress(SystemExit):
                benchmarks.cli.main(words)
        assert not {"numba", "torch", "pygame", "matplotlib"} & set(sys.modules)
    """)
    assert "--episodes" in printed


def sources():
    tops = ("arm_envs", "agents", "benchmarks")
    return {path: path.read_text("utf-8") for top in tops for path in (ROOT / top).rglob("*.py")}


def test_one_module_imports_all_of_numbas_private_modules():
    private = re.compile(r"numba\.(core|misc|np|cpython)|from numba import .*\b_")
    assert [path.name for path, text in sources().items() if private.search(text)] == [
        "internals.py"
    ]


def test_each_optional_field_is_listed_and_is_written_under_the_name_that_is_read():
    code = "".join(text for path, text in sources().items() if path.name != "small.py")
    reading = re.compile(r'optional\([^,()]+, "(\w+)"\)')
    read, rest = set(reading.findall(code)), reading.sub("", code)
    assert "servo" in read and read <= set(typing.get_args(OptionalField))
    assert [name for name in read if not re.search(rf'"{name}"|\b{name}=', rest)] == []


def test_two_installs_share_a_cache_and_an_edit_in_another_file_is_never_missed(package, own_cache):
    source = package / "compiled" / "angles.py"
    edited = source.read_text("utf-8").replace("return cos, sin", "return 2 * cos, sin")
    source.write_text(edited, "utf-8")
    firsts = [output_of(HAND, cwd=place).splitlines() for place in (ROOT, package.parent)]
    assert all("Compiling" in lines[0] for lines in firsts)
    assert [float(lines[-1]) for lines in firsts] == pytest.approx([0.58, 1.16])
    assert [output_of(HAND, cwd=place) for place in (ROOT, package.parent)] == [
        lines[-1] for lines in firsts
    ]


def test_a_damaged_file_other_settings_and_another_constant_never_run_old_code(own_cache):
    def run(factor=3, **variables):
        program = LOGGED + SCALED.format(factor) + "print(twice(1.0))"
        *notices, answer = output_of(program, **variables).splitlines()
        return bool(notices), float(answer)

    assert run(NUMBA_OPT="0") == (True, 9) and run() == (True, 9) and run() == (False, 9)
    assert run(factor=4) == (True, 16)
    for path in own_cache.glob("*scaled*.kernel"):
        content = bytearray(path.read_bytes())
        content[len(content) // 2 :] = bytes(len(content) - len(content) // 2)
        path.write_bytes(content)
    assert run() == (True, 9)


def test_every_flipped_bit_and_every_swapped_file_is_noticed(own_cache):
    cache.write("first", b"code")
    content = (path := own_cache / "first.kernel").read_bytes()
    assert cache.read("first") == b"code"
    shutil.copy(path, own_cache / "second.kernel")
    assert cache.read("second") is None
    for i in range(len(content)):
        path.write_bytes(content[:i] + bytes([content[i] ^ 1]) + content[i + 1 :])
        assert cache.read("first") is None


def test_a_full_cache_loses_what_was_used_longest_ago(own_cache, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 2500)
    for age, name in enumerate("ab"):
        cache.write(name, bytes(1000))
        os.utime(own_cache / f"{name}.kernel", (age, age))
    cache.read("a")
    cache.write("c", bytes(1000))
    assert sorted(path.stem for path in own_cache.iterdir()) == ["a", "c"]


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr("arm_envs.compiled.angles._SINE", (1.0,)),
        lambda patch: patch.setattr(planar, "to_links", planar.to_joints),
        lambda patch: patch.setattr(spatial, "force_cross", spatial.motion_cross),
        lambda patch: patch.setattr("arm_envs.compiled.angles._PI_REMAINDER", 0.0),
    ],
)
def test_a_name_covers_all_that_the_code_reads(change, monkeypatch):
    before = Fingerprints().name(dynamics.step)
    assert before == Fingerprints().name(dynamics.step) and not before.startswith(UNIQUE)
    change(monkeypatch)
    assert Fingerprints().name(dynamics.step) != before


def test_a_name_covers_which_arguments_are_written_by_parts():
    first, same, other = (by_parts(spatial.accelerate, places) for places in [(4,), (4,), ()])
    assert Fingerprints().name(first) == Fingerprints().name(same) != Fingerprints().name(other)


def test_code_that_calls_what_we_cannot_see_into_works_and_is_not_stored(own_cache, capsys):
    ours = compiled(lambda x, factor=2.0: factor * x)
    theirs = numba.njit(lambda x: ours(x) + ours(x, factor=3.0))

    @kernel
    def noisy(x):
        print("seen", np.arange(2))
        return theirs(x)

    assert noisy(1.0) == 5 and capsys.readouterr().out == "seen [0 1]\n"
    assert not list(own_cache.glob("*noisy*"))


def test_it_steps_with_nowhere_to_write(package, tmp_path):
    # Files in the folders' places stop even root, whom permissions do not.
    for blocked in (package / "compiled" / "__pycache__", tmp_path / "home"):
        blocked.touch()
    home = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"], str(tmp_path / "home"))
    assert output_of(HAND, cwd=tmp_path, NUMBA_CACHE_DIR=None, **home).endswith("0.58")
    assert not list(tmp_path.rglob("*.kernel"))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork here")
def test_code_from_forked_workers_can_be_loaded_together(own_cache):
    program = """
        import os, numpy as np, arm_envs
        arms = arm_envs.TWO_LINK, arm_envs.THREE_LINK
        for arm in arms:
            if child := os.fork():
                os.waitpid(child, 0)
            else:
                arm.hand(np.zeros(arm.n_links))
                os._exit(0)
        import logging; logging.basicConfig(); logging.getLogger("arm_envs").setLevel("INFO")
        print(*(round(arm.hand(np.zeros(arm.n_links))[0], 9) for arm in arms))
    """
    done = python(program)
    assert (done.stdout, done.stderr) == ("0.58 0.73\n", "")


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork here")
def test_a_forked_child_steps_a_threaded_batch():
    program = """
        import os, threading, gymnasium as gym, numpy as np
        env = gym.make_vec("arm_envs:Arm3Link-v0", 4096, num_threads=2)
        env.reset(seed=0)
        env.step(np.ones((4096, 3)))
        child = os.fork()
        total = sum(env.step(np.ones((4096, 3)))[1].sum() for _ in range(20))
        status = os.waitpid(child, 0)[1] if child else 0  # the child prints first
        print(total, threading.active_count(), flush=True)
        os._exit(status)
    """
    first, second = output_of(program).splitlines()
    assert first == second and first.endswith(" 2")


@pytest.mark.parametrize("stage", ["translate", "machine_code", "load"])
def test_ctrl_c_at_any_stage_of_a_compile_is_heard(stage, monkeypatch, own_cache):
    real, handler = (
        getattr(internals, stage),
        signal.signal(signal.SIGINT, signal.default_int_handler),
    )

    def deaf(*arguments):
        try:
            signal.raise_signal(signal.SIGINT)
            return real(*arguments)
        except KeyboardInterrupt:  # as in a callback from LLVM
            return real(*arguments)

    identity = fresh_kernel()
    try:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(internals, stage, deaf)
            identity(2.0)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, handler)
    assert identity(2.0) == 2


@pytest.mark.parametrize(
    ("patience", "terminal", "lines"), [(0, True, 1), (0, False, 0), (1e9, True, 0)]
)
def test_a_long_compile_tells_a_terminal_once(
    patience, terminal, lines, monkeypatch, capsys, own_cache
):
    monkeypatch.setattr(waiting, "PATIENCE", patience)
    monkeypatch.setattr(waiting, "_PAUSE", 1e9)
    monkeypatch.setattr(units, "current_wait", waiting.Wait())
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    fresh_kernel()(1.0), fresh_kernel()(1.0)
    assert capsys.readouterr() == ("", (waiting.NOTICE + "\n") * lines)


def test_the_physics_compiles_to_vector_instructions_and_returns_its_own_arrays(monkeypatch):
    def two_steps(arms, states):
        chain = dynamics.nominal_chain(arms[0])
        q = lanes.spread(view(states[0].q))
        first_q, first_dq = dynamics.step(chain, q, zeros_like(q), zeros_like(q), 0.02, 2)
        second_q, _ = dynamics.step(chain, first_q, first_dq, zeros_like(q), 0.02, 2)
        both = join(first_q, second_q)
        return lanes.lane(both[1], 7), lanes.lane(both[3], 0)

    first = TWO_LINK.step([0.1, 0.2], [0, 0], [0, 0])
    expected = first[0][1], TWO_LINK.step(*first, [0, 0])[0][1]
    arguments = TWO_LINK.record, record(q=np.array([0.1, 0.2]))
    assert kernel(two_steps)(*arguments) == pytest.approx(expected)
    whole = units._unit(two_steps, "shared", tuple(map(numba.typeof, arguments)))
    code = str(internals.link(internals.gather(whole, lambda _: True)))
    assert "fdiv contract <8 x double>" in code and "llvm.fma.v8f64" in code


@inlined
def fibonacci(p):
    older, newer = view(p.x), 2.0 * view(p.x)
    for _ in range(6):
        older, newer = newer, older + newer
    return older


@inlined
def powers(p):
    x = view(p.x)
    for _ in range(3):
        x = view(p.A) @ x
    return x


@inlined
def best_so_far(p):
    best, passes = view(p.x), 0
    while passes < 5:
        candidate = view(p.x) * (passes - 2.0)
        if passes == 1:
            best = candidate
        passes += 1
    return best


@inlined
def last_but_one(p):
    x = previous = view(p.x)
    while x[0] < 20:
        previous, x = x, 3.0 * x
    return previous


@inlined
def views_stay_views(p):
    whole = join(view(p.x), view(p.x))
    part, total = halves(whole)[0], view(p.x)
    for i in range(2):
        part += 1.0
        total += 1.0
        part = halves(whole)[1 - i]
    return halves(whole)[0] * halves(whole)[1] + view(p.x)


@inlined
def pairs_in_nested_loops(p):
    state = view(p.x), view(p.x)
    for _ in range(2):
        for _ in range(2):
            state = view(p.A) @ state[1], state[0] - state[1]
    return state[0] + state[1]


@pytest.mark.parametrize(
    "function",
    [fibonacci, powers, best_so_far, last_but_one, views_stay_views, pairs_in_nested_loops],
)
def test_an_array_outlives_its_pass_of_a_loop_as_in_numpy(function):
    given = record(x=[1.0, 2.0], A=[[1.0, 2.0], [3.0, -1.0]], out=[0.0, 0.0])
    expected = function(given.copy().view(np.recarray)[0])
    kernel(lambda p: assign(view(p[0].out), function(p[0])))(given)
    assert given["out"][0].tolist() == expected.tolist()


def test_the_logarithm_is_exact():
    @kernel
    def logs(values):
        for i in range(len(values)):
            values[i] = lanes.lane(lanes.log(lanes.spread(values[i])), 3)

    random = np.random.default_rng(0)
    values = np.r_[1.0, 10 ** random.uniform(-300, 300, 5000), random.uniform(0.5, 3, 5000)]
    expected = np.log(values)
    logs(values)
    assert_allclose(values, expected, rtol=5e-16)


def test_an_overload_that_a_program_adds_between_two_compiles_does_no_harm(tmp_path):
    program = """
        import operator
        from numba.extending import overload
        from arm_envs.compiled.jit import kernel

        def ours(factor):
            scope = {"__name__": "agents.toy"}
            exec(f"def negated(x): return -x * {factor}", scope)
            return kernel(scope["negated"])

        before = ours(2.0)(1.5)
        overload(operator.neg)(lambda x: None)
        print(before, ours(3.0)(1.5))
    """
    assert output_of(program, NUMBA_CACHE_DIR=str(tmp_path)) == "-3.0 -4.5"
