"""What commands share on the console: flags, checks before the work, and printing."""
