"""A command's dealings with its user: flags, checks before the work, and what is printed."""
