"""Every hyperparameter of every baseline. Names that SB3 also has mean what they mean there."""

import dataclasses
from typing import Any, ClassVar

from arm_envs import Disturbances, checks
from benchmarks.common.tasks.scenarios import SCENARIOS


@dataclasses.dataclass(frozen=True, kw_only=True)
class Recipe:
    model_based: ClassVar[bool] = False

    algorithm: str
    steps: int  # the budget, in environment steps
    envs: int
    learning_rate: float  # falls to zero
    layers: tuple[int, ...] = (128, 128)
    activation: str = "relu"
    history: int = 0  # past steps that the policy sees
    disturbances: Disturbances = dataclasses.field(default_factory=Disturbances)


@dataclasses.dataclass(frozen=True, kw_only=True)
class APG(Recipe):
    """With d the hand's distance in reaches, and speeds in the arm's own pace, a step costs

    √(d² + smoothing²) + log_weight·log(1 + d/log_radius)
    + (speed_weight·|q̇|² + chatter_weight·|the action's change|²)·exp(-d/speed_radius)
    + effort_weight·|action|² + crowding_weight·(how far links are within `margin` of circles)²
    """

    model_based = True

    window: int = 24  # steps of a rollout
    renewal: float = 0.9  # the share of arms that begin a new episode before each
    astray: float = 0.0  # the share of those that begin in any pose
    smoothing: float = 0.002
    log_weight: float = 0.4
    log_radius: float = 0.014
    speed_weight: float = 0.01
    chatter_weight: float = 0.02
    speed_radius: float = 0.05
    effort_weight: float = 0.001
    margin: float = 0.05
    crowding_weight: float = 4e4


@dataclasses.dataclass(frozen=True, kw_only=True)
class ModelFree(Recipe):
    episode_steps: int = 100  # the task's; shorter ones give more data of reaching
    gamma: float = 0.9
    batch_size: int


@dataclasses.dataclass(frozen=True, kw_only=True)
class OnPolicy(ModelFree):
    n_steps: int = 16
    n_epochs: int = 4
    gae_lambda: float = 0.8
    log_std_init: float = -1.0


@dataclasses.dataclass(frozen=True, kw_only=True)
class OffPolicy(ModelFree):
    """One gradient step for each step of the vector environment."""

    buffer_size: int = 400_000
    learning_starts: int = 10_000
    tau: float = 0.02


@dataclasses.dataclass(frozen=True, kw_only=True)
class SAC(OffPolicy):
    ent_coef: str = "auto_0.02"
    target_entropy_per_joint: float = -1.0


@dataclasses.dataclass(frozen=True, kw_only=True)
class TD3(OffPolicy):
    exploration_noise: float = 0.1
    target_policy_noise: float = 0.05
    target_noise_clip: float = 0.1


_PPO = OnPolicy(
    algorithm="PPO",
    steps=6_000_000,
    envs=512,
    episode_steps=50,
    layers=(96, 96, 96),
    learning_rate=2e-3,
    batch_size=1024,
)
_MIXTURE = Disturbances(
    payload=(0.0, 0.3),
    mismatch=0.2,
    angle_noise=0.002,
    speed_noise=0.05,
    delay=1,
    push=4.0,
    push_time=0.7,
    probability=0.4,
)

RECIPES: dict[str, Recipe] = {
    "ppo": _PPO,
    "sac": SAC(algorithm="SAC", steps=1_600_000, envs=32, learning_rate=2e-3, batch_size=256),
    "td3": TD3(algorithm="TD3", steps=2_400_000, envs=32, learning_rate=2e-3, batch_size=256),
    "apg": APG(
        algorithm="APG",
        steps=2_000_000,
        envs=256,
        learning_rate=1e-2,
        layers=(128, 128, 128),
        activation="silu",
    ),
    "ppo-robust": dataclasses.replace(
        _PPO, steps=12_000_000, episode_steps=60, history=3, disturbances=_MIXTURE
    ),
    "ppo-hardware": dataclasses.replace(
        _PPO,
        steps=20_000_000,
        episode_steps=60,
        gamma=0.94,
        layers=(128, 128, 128),
        activation="silu",
        history=5,
        disturbances=SCENARIOS["hardware"].disturbances,
    ),
}


# What the other tasks change: in every model-free recipe, and then in one.
_ON_TASK: dict[str, dict[str, Any]] = {
    "reach": {},
    "track": {"episode_steps": 200},
    "obstacles": {"episode_steps": 50, "gamma": 0.95},
}
_TUNED: dict[tuple[str, str], dict[str, Any]] = {
    ("apg", "obstacles"): {"steps": 3_000_000},
    ("apg", "track"): {
        "steps": 3_000_000,
        "layers": (64, 64, 64),
        "window": 16,
        "renewal": 0.15,
        "astray": 0.05,
        "log_weight": 0.05,
        "speed_weight": 3e-4,
        "chatter_weight": 0.005,
    },
    ("ppo", "track"): {
        "steps": 8_000_000,
        "layers": (64, 64, 64),
        "activation": "silu",
        "log_std_init": -2.0,
    },
    ("ppo", "obstacles"): {
        "steps": 20_000_000,
        "gae_lambda": 0.65,
        "layers": (128, 128, 128),
        "activation": "silu",
        "log_std_init": -0.5,
    },
}


def recipe_for(name: str, task: str) -> Recipe:
    recipe = RECIPES[checks.choice("algorithm", name, RECIPES)]
    changes = {} if recipe.model_based else _ON_TASK[task]
    return dataclasses.replace(recipe, **changes | _TUNED.get((name, task), {}))


def recipe_from(fields: dict[str, Any]) -> Recipe:
    """The inverse of `dataclasses.asdict`."""
    kind = {"PPO": OnPolicy, "SAC": SAC, "TD3": TD3, "APG": APG}[fields["algorithm"]]
    nested = {
        "layers": tuple(fields["layers"]),
        "disturbances": Disturbances(**fields["disturbances"]),
    }
    return kind(**fields | nested)
