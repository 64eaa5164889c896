"""`arm-bench train`: RL baselines, resumable. Only the jobs themselves load PyTorch."""
