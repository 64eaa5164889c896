"""The `arm-bench` command, and its benchmark as one call: `benchmarks.evaluate`."""
