"""Receding-horizon iLQR: the `problem`, the `initial_guesses`, and the `controller`."""
