"""`Driver`, which stands between an agent and a real arm.

Once in each dt, `readings` estimates the arm's state and `faults` judges whether the arm follows.
The agent then acts on a `simulated` arm, and `goals` turns its action into a goal for the commands,
which stays short of the `obstacles`.
Each command comes from `limits`, which moves the last one toward that goal, and nothing else does.
"""
