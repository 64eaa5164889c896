"""`arm-bench train`: policies, resumable. Only the jobs themselves load PyTorch."""
