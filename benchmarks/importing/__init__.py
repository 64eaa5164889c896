"""`arm-bench import`: a URDF or MJCF file as an arm file."""
