"""Online parameter estimation and delay compensation, shared by every controller.

`learning` estimates the arm's parameters from its response to the commands. `prediction` runs the
delayed commands through that model, so that a control law sees the state in which its command will
act. `friction` adds friction compensation to the law's torque. `supervision` says when not to
learn, and `layout` where all this is stored in a controller's `state`.
"""
