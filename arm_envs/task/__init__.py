"""Tasks, disturbances, and stepping a batch of episodes. None of it knows of Gymnasium.

A built-in task is a module with `define(arm)`, listed in `registration.TASKS`. A user's `Task`
becomes the same kind of `definition.TaskDefinition` through `user_definition`. `catalogue` finds
either.
"""
