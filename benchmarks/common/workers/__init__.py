"""Running jobs here, in local processes, or on a cluster."""
