"""Tasks, disturbances, and stepping a batch of episodes. None of it knows of Gymnasium.

A task is a module with `rules.Rules`, listed in `simulation.TASKS`.
"""
