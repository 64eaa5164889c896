"""Tasks, disturbances, and stepping a batch of episodes. None of it knows of Gymnasium.

A task is a module with `definition.Rules`, listed in `simulation.TASKS`.
"""
