"""The equations of a chain of hinges with any axes."""
