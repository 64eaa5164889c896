"""A control barrier function (CBF) safety filter that wraps any agent."""
