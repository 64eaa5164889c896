"""`arm-bench tune`: a search over a controller's gains, with Optuna."""
