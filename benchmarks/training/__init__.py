"""Training RL baselines with Stable-Baselines3. Only `learner` and `export` load PyTorch."""
