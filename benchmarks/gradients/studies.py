"""Each study is a function from a `Budget` to a section of the report.

Gains are tuned separately for each method, on seeds that are not reported.
"""

from benchmarks.gradients import controllers, solvers

STUDIES = {
    "linearization": controllers.compare,
    "samples": controllers.too_few_samples,
    "commands": controllers.direct,
    "spall": solvers.wandering,
    "jacobians": solvers.errors,
    "scaling": solvers.evaluations_needed,
    "horizon": controllers.horizons,
    "mppi": controllers.equal_steps,
    "circle": controllers.paths,
}
