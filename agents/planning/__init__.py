"""What iLQR, MPPI, SPSA and FDSA share: the cost of a plan, and detours around obstacles."""
