"""A safety filter around any agent: the `barriers`, and the `filter` that keeps to them."""
