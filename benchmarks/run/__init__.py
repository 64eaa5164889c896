"""`arm-bench run`: every agent on the same episodes, as tables, a report and data files."""
