"""Each study is a function from a `Budget` to a section of the report.

Gains are tuned separately for each method, on seeds that are not reported.
"""

from benchmarks.gradients.studies import (
    circle,
    commands,
    jacobians,
    linearization,
    planners,
    scaling,
    spall,
)

STUDIES = {
    "linearization": linearization.compare,
    "samples": linearization.too_few_samples,
    "commands": commands.direct,
    "spall": spall.wandering,
    "jacobians": jacobians.errors,
    "scaling": scaling.evaluations_needed,
    "horizon": commands.horizons,
    "mppi": planners.equal_steps,
    "circle": circle.paths,
}
