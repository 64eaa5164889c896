"""`arm-bench identify`: system identification, which fits an arm to logs of a real one."""
