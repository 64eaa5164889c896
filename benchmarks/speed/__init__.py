"""`arm-bench speed`: our speed as ratios to R, one step of Reacher-v5 timed in the same run."""
