"""From CSV files, as tools save them, and LeRobot's datasets, to logs in SI units."""
