"""What the planners and RRT share: the cost of a plan, and motions around obstacles."""
