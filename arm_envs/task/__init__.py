"""Tasks, disturbances, and stepping a batch of episodes. None of it knows of Gymnasium.

A task is a module with the names that `reach` has, listed in `simulation.TASKS`.
"""
