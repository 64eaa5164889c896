"""Optional dependencies."""

import importlib.util

_MODULES = {
    "rl": "stable_baselines3",
    "tune": "optuna",
    "cluster": "distributed",
    "mujoco": "mujoco",
    "minari": "minari",
    "onnx": "onnx",
    "lerobot": "pyarrow",
}


def install_line(extra: str) -> str:
    return f'pip install ".[{extra}]" in the arm-envs checkout'


def require(extra: str, purpose: str) -> None:
    if importlib.util.find_spec(_MODULES[extra]) is None:
        raise ValueError(f"{purpose} needs the extra '{extra}': {install_line(extra)}")
