"""From an agent to numbers: its episodes and its compute time."""
