"""From logs and a guess to a fitted arm. Start at `torques.py` or at `servos.py`."""
