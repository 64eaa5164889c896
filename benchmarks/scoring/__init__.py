"""From agents to numbers: episodes, compute time, and their summaries."""
