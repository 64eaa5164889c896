"""From CSV files, as tools save them, to logs in SI units."""
