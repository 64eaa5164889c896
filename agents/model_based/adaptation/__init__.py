"""Coping with a real arm, for every controller alike.

`learning` estimates the arm from what the commands did to it. `prediction` runs the commands that
are still on their way through that model, so that a law sees the state in which its own will act.
`friction` is cancelled around the law. `layout` says where all this lies in a controller's `state`.
"""
