"""The hyperparameters of every algorithm. A name that SB3 also has means the same here."""

import dataclasses
from typing import TYPE_CHECKING, Any, ClassVar

from arm_envs import Disturbances, checks
from benchmarks.common.scenarios import SCENARIOS

if TYPE_CHECKING:  # it loads Numba, which `--help` does without
    from arm_envs.task.definition import TaskDefinition


@dataclasses.dataclass(frozen=True, kw_only=True)
class Recipe:
    model_based: ClassVar[bool] = False

    algorithm: str
    steps: int  # the budget, in environment steps
    envs: int
    learning_rate: float  # at the start; it falls to zero
    layers: tuple[int, ...] = (128, 128)
    activation: str = "relu"
    history: int = 0  # past steps that the policy sees
    features: bool = False  # whether it gets them even to reach in a plane by torques
    disturbances: Disturbances = dataclasses.field(default_factory=Disturbances)
    solution_weight: float = 0.0  # of `solution_penalty`
    rest_weight: float = 0.0  # of a cost of the joints' speeds that is steepest at rest

    @property
    def whole_episodes(self) -> bool:
        """Whether every episode runs from the task's first step to its own end."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True, kw_only=True)
class APG(Recipe):
    """On a task with its own cost, `apg` minimises that, and the weights here are not used.

    Otherwise, with d the hand's distance from the target in arm lengths, and q̇ in units of the
    arm's `Scales.pace`, a step costs

    √(d² + smoothing²) + log_weight·log(1 + d/log_radius)
    + (speed_weight·|q̇|² + chatter_weight·|the action's change|²)·exp(-d/speed_radius)
    + effort_weight·|action|² + clearance_weight·(how far links are within `margin` of circles)²

    For a pose, d also has the hand's angle from the target, as in `arm_envs.mechanics.goals`.
    """

    model_based = True

    window: int = 24  # steps of a rollout
    reset_share: float = 0.9  # of the arms, which begin a new episode before each rollout
    random_pose_share: float = 0.0  # of those, which begin in a random pose
    smoothing: float = 0.002
    log_weight: float = 0.4
    log_radius: float = 0.014
    speed_weight: float = 0.01
    chatter_weight: float = 0.02
    speed_radius: float = 0.05
    effort_weight: float = 0.001
    margin: float = 0.05
    clearance_weight: float = 4e4
    overspeed_weight: float = 0.0  # of the costs in `violations`
    touch_weight: float = 3.0

    @property
    def whole_episodes(self) -> bool:
        return not self.reset_share


@dataclasses.dataclass(frozen=True, kw_only=True)
class ModelFree(Recipe):
    # Short episodes hold more of the approach to a target. None leaves them as the task has them.
    episode_steps: int | None = 100
    gamma: float = 0.9
    batch_size: int
    action_rate_weight: float = 0.0  # of the action's mean squared change, taken off the reward
    smoothness_weight: float = 0.0  # of the change in the policy's mean action, added to its loss

    @property
    def whole_episodes(self) -> bool:
        return self.episode_steps is None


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
_DOMAIN_RANDOMIZATION = Disturbances(
    payload=(0.0, 0.3),
    mismatch=0.2,
    angle_noise=0.002,
    speed_noise=0.05,
    delay=1,
    push=4.0,
    push_time=0.7,
    probability=0.4,
)
# With every flaw in every episode, a policy comes to rely on the friction and the lag. It
# oscillates at the longest latency that it has met, so that lies beyond the scenario's.
_FLAWS = dataclasses.replace(
    SCENARIOS["hardware"].disturbances, latency=(0.0, 0.05), probability=0.8
)

# As tuned for reaching. `recipe_for` adapts them to other tasks.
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
        _PPO, steps=12_000_000, episode_steps=60, history=3, disturbances=_DOMAIN_RANDOMIZATION
    ),
    "ppo-hardware": dataclasses.replace(
        _PPO,
        steps=30_000_000,
        episode_steps=60,
        gamma=0.94,
        layers=(128, 128, 128),
        activation="silu",
        history=5,
        features=True,
        learning_rate=1.5e-3,
        n_epochs=2,
        batch_size=2048,
        action_rate_weight=0.5,
        disturbances=_FLAWS,
    ),
}


# Optional changes that were tuned on a built-in task: to all model-free recipes, and then to one.
_TUNED_MODEL_FREE: dict[str, dict[str, Any]] = {
    "reach": {},
    "pose": {},
    "track": {"episode_steps": 200},
    "obstacles": {"episode_steps": 50, "gamma": 0.95},
}
_TUNED: dict[tuple[str, str], dict[str, Any]] = {
    ("apg", "pose"): {"steps": 8_000_000, "solution_weight": 1.0},
    ("apg", "obstacles"): {"steps": 3_000_000},
    ("apg", "track"): {
        "steps": 3_000_000,
        "layers": (64, 64, 64),
        "window": 16,
        "reset_share": 0.15,
        "random_pose_share": 0.05,
        "log_weight": 0.05,
        "speed_weight": 3e-4,
        "chatter_weight": 0.005,
    },
    ("ppo", "pose"): {"steps": 20_000_000, "n_epochs": 2, "learning_rate": 1e-3},
    ("ppo", "track"): {
        "steps": 8_000_000,
        "layers": (64, 64, 64),
        "activation": "silu",
        "log_std_init": -2.0,
    },
    ("ppo", "obstacles"): {
        "steps": 20_000_000,
        "smoothness_weight": 0.015,
        "gae_lambda": 0.65,
        "layers": (128, 128, 128),
        "activation": "silu",
        "log_std_init": -0.5,
    },
}


_ON_A_ROBOT: dict[str, Any] = {  # for PPO
    "layers": (128, 128, 128),
    "activation": "silu",
    "n_epochs": 3,
    "batch_size": 2048,
    "action_rate_weight": 0.3,
}
_WITH_VELOCITIES: dict[str, Any] = {
    "gamma": 0.93,
    "disturbances": dataclasses.replace(_FLAWS, latency=(0.0, 0.07)),
}
# More noise would by itself drive the joints too fast.
_WITHOUT_VELOCITIES = {"steps": 30_000_000, "learning_rate": 6e-4, "log_std_init": -2.0}

_MAX_WINDOW = 200  # steps that `apg` backpropagates through, on a task with its own cost
# Checkpoints and policy files hold these fields under their earlier names.
_STORED_NAMES = {
    "reset_share": "renewal",
    "random_pose_share": "astray",
    "clearance_weight": "crowding_weight",
}


def recipe_for(name: str, task: "TaskDefinition") -> Recipe:
    recipe = RECIPES[checks.choice("algorithm", name, RECIPES)]
    if not recipe.model_based:
        changes = _TUNED_MODEL_FREE.get(task.name, _for_any_reward(recipe, task.steps))
    elif task.cost:
        changes = _for_any_cost(recipe, task)
    elif "error" in task.layout:
        changes = {}
    else:
        raise ValueError(f"{name} needs a cost, and the task {task.name} has only a reward")
    if task.arm.has_speed_limit:
        changes = _for_slow_joints(recipe, task) | changes
    elif task.name in ("reach", "obstacles") and not recipe.model_based:
        changes = {"smoothness_weight": 0.1} | changes
    return dataclasses.replace(recipe, **changes | _TUNED.get((name, task.name), {}))


def _for_slow_joints(recipe: Recipe, task: "TaskDefinition") -> dict[str, Any]:
    comes_to_rest = task.name in ("reach", "pose")
    changes: dict[str, Any] = {}
    if recipe.model_based:  # a reach takes longer than a rollout, so more arms go on
        changes |= {"envs": -(-recipe.envs // 4), "steps": 2 * recipe.steps, "reset_share": 0.4}
        changes["overspeed_weight"] = 20.0
        if comes_to_rest:
            changes |= {"rest_weight": 0.03, "solution_weight": 0.1}
    elif comes_to_rest:
        # With a weaker pull toward one pose, spare joints drift until the arm touches itself.
        changes |= {"rest_weight": 0.01, "solution_weight": 1.0, "episode_steps": 75}
    if isinstance(recipe, OnPolicy):
        changes |= _ON_A_ROBOT
        changes |= _WITH_VELOCITIES if task.takes_velocities else _WITHOUT_VELOCITIES
    return changes


def _for_any_reward(recipe: Recipe, steps: int) -> dict[str, Any]:
    """The discount leaves a reward at the last step over a third of its worth at the first."""
    changes: dict[str, Any] = {"episode_steps": None, "gamma": max(1 - 1 / steps, 0.9)}
    if isinstance(recipe, OnPolicy):  # rollouts of the same size, but longer, to carry credit back
        changes |= {"envs": -(-recipe.envs // 4), "n_steps": 4 * recipe.n_steps, "gae_lambda": 0.9}
    return changes


def _for_any_cost(recipe: Recipe, task: "TaskDefinition") -> dict[str, Any]:
    """The budget grows with the window, so that the number of updates stays the same."""
    # A spatial arm's steps cost more, and it gains more from updates than from arms.
    share, updates = (8, 1500) if task.arm.is_spatial else (2, 1000)
    envs = -(-recipe.envs // share)
    window = min(task.steps, _MAX_WINDOW)
    return {"envs": envs, "window": window, "reset_share": 0.0, "steps": updates * envs * window}


def recipe_to_dict(recipe: Recipe) -> dict[str, Any]:
    fields = dataclasses.asdict(recipe)
    return {_STORED_NAMES.get(name, name): value for name, value in fields.items()}


def recipe_from_dict(stored: dict[str, Any]) -> Recipe:
    names = {old: new for new, old in _STORED_NAMES.items()}
    fields = {names.get(name, name): value for name, value in stored.items()}
    kind = {"PPO": OnPolicy, "SAC": SAC, "TD3": TD3, "APG": APG}[fields["algorithm"]]
    nested = {
        "layers": tuple(fields["layers"]),
        "disturbances": Disturbances(**fields["disturbances"]),
    }
    if kind is not APG:  # the environment now charges for overspeed
        fields.pop("overspeed_weight", None)
    return kind(**fields | nested)
