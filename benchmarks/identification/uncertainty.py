"""How well the logs determine each parameter, from the curvature of the fit's cost."""

import dataclasses

import numpy as np

from arm_envs.compiled.jit import Floats
from benchmarks.identification.fit import Fit, numerical_jacobian
from benchmarks.identification.unknowns import FITTED

_PRIOR_WIDENING = 10.0  # the prior is widened by this factor, so that only the logs count
_MAX_SPREAD = 0.25  # of the prior's standard deviation, which makes about 30% for a mass
_POSES = 64


@dataclasses.dataclass(frozen=True)
class Uncertainty:
    loose: tuple[str, ...]  # poorly determined parameters, such as "masses[0]"
    mass_matrix: float  # relative standard errors, over all poses
    gravity_torque: float
    latency: float  # s


def uncertainty_of(found: Fit) -> Uncertainty:
    unknowns, x, n = found.unknowns, found.x, found.unknowns.guess.n_links
    by_logs = numerical_jacobian(lambda x: found.misfit.residuals(*unknowns.unpack(x)), x)
    by_guess = numerical_jacobian(unknowns.prior_residuals, x)

    def root_covariance(widening: float) -> Floats:
        return np.linalg.inv(np.linalg.qr(np.vstack([by_logs, by_guess / widening]), mode="r"))

    spreads = np.linalg.norm(by_guess @ root_covariance(_PRIOR_WIDENING), axis=1)[:-1].reshape(
        -1, n
    )
    loose = [f"{FITTED[kind]}[{link}]" for kind, link in np.argwhere(spreads > _MAX_SPREAD)]
    poses = np.random.default_rng(0).uniform(-np.pi, np.pi, (_POSES, n))
    root = root_covariance(1.0)

    def share(method: str) -> float:
        def values(x: Floats) -> Floats:
            return getattr(unknowns.unpack(x)[0], method)(poses).ravel()

        size = np.linalg.norm(values(x))
        return float(np.linalg.norm(numerical_jacobian(values, x) @ root) / size) if size else 0.0

    latency = np.linalg.norm(
        numerical_jacobian(lambda x: np.array([unknowns.unpack(x)[1]]), x) @ root
    )
    return Uncertainty(tuple(loose), share("mass_matrix"), share("gravity_torque"), float(latency))
