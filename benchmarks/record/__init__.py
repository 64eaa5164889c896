"""`arm-bench record`: episodes as a Minari dataset."""
