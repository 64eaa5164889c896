"""Receding-horizon iLQR: the `problem`, the `starts` to solve it from, and the `controller`."""
