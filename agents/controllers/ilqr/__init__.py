"""Receding-horizon iLQR: the `controller`, and its `initial_guesses`."""
