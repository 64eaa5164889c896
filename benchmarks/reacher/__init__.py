"""`arm-bench reacher`: our controllers on a plant that is not ours."""
