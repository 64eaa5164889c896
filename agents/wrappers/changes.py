"""What a wrapper may change, in the words of the warning."""

OBSERVATIONS, ACTIONS, RATE = "observations", "actions", "control rate"
