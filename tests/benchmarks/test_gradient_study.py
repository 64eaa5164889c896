"""The study's comparisons are as equal as they say."""

import numpy as np
import pytest
from support import output_of

from agents import FDSA, MPPI, SPSA
from benchmarks.common.tasks import choose_task
from benchmarks.gradients import controllers, solvers
from benchmarks.gradients.problems import Problem, Sampling


def test_the_counts_are_what_is_simulated_and_evaluated():
    program = """
        import gymnasium as gym, numpy as np
        from agents import FDSA, MPPI, SPSA
        from arm_envs.mechanics import dynamics
        from benchmarks.gradients import controllers, problems

        def counted(function, size):
            return lambda *given: counts.append(size(given)) or function(*given)

        counts, dynamics.step = [], counted(dynamics.step, lambda given: 1)
        methods = {SPSA: {"tolerance": 0}, FDSA: {"tolerance": 0}}
        methods |= dict.fromkeys([MPPI, controllers.UnguidedMPPI], {"samples": 17})
        for env in map(gym.make, ["Arm3Link-v0", "Arm3LinkObstacles-v0"]):
            observation, _ = env.reset(seed=0)
            for method, options in methods.items():
                agent = method(env, horizon=2, iterations=3, **options)
                counts.clear()
                agent.predict(observation)
                print(sum(counts), controllers.simulated_steps(agent))

        bowl = problems.Problem(False, 2, 0)
        problems._evaluate = counted(problems._evaluate, lambda given: len(given[1]))
        descents = [problems.Descent(simultaneous, 1.0, 0.1) for simultaneous in (True, False)]
        for method in *descents, problems.Sampling(16, 0.1, 0.5, 1.0):
            counts.clear()
            claimed = len(bowl.iterates(method, 0.03, 50)) * method.evaluations(2)
            print(sum(counts), claimed)
    """
    done, claimed = np.loadtxt(output_of(program, NUMBA_DISABLE_JIT="1").splitlines()).T
    assert len(done) == 11 and list(done) == list(claimed)


def test_each_method_is_tuned_over_equally_many_settings():
    for noise in 0.0, 0.03:
        counts = {len(set(solvers.candidates(name, noise))) for name in ("SPSA", "FDSA", "MPPI")}
        assert len(counts) == 1
    task = choose_task("Arm3Link-v0", None)
    for steps in 48, 96, 288:
        for method in SPSA, FDSA, MPPI:
            shapes, factors = controllers.candidates(task, method, steps)
            assert len({tuple(each.values()) for each in shapes}) * len(set(factors)) == 12
            assert all(controllers.simulated_steps(method(task.arm, **s)) <= steps for s in shapes)


@pytest.mark.parametrize("on_arm", [True, False])
def test_sampling_never_climbs_without_noise_and_finds_the_minimum(on_arm):
    problem = Problem(on_arm, 6, 0)
    excess = problem.excess(problem.iterates(Sampling(32, 0.01, 0.5, 0.5), 0.0, 3200))
    assert np.diff(excess).max() <= 1e-12 and excess[-1] < 0.01
