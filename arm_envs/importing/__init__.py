"""Arms from URDF and MJCF files: a reader makes a `Model`, and `conversion` makes an arm of it."""
