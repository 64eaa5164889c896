"""From logs and a guess to a fitted arm with error bounds. Start at `fit.py`."""
