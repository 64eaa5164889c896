"""`arm-bench identify`: fit an arm to logs of the real thing."""
