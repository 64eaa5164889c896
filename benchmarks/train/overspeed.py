"""The penalty that keeps a policy within the joints' speed limits, for every algorithm."""

from typing import Any

_FREE = 0.9  # of the limit: the penalty begins here, well before an episode is lost
_ROUNDED = 0.1  # of the limit: it is quadratic over about this much, and then linear


def overspeed_penalty(shares: Any) -> Any:
    """For each joint's speed as a share of its limit, (..., n), as an array or a tensor."""
    excess = (abs(shares) - _FREE).clip(0)
    return (excess * excess / (excess + _ROUNDED)).sum(-1)
