"""Arms from URDF and MJCF files: a reader makes a `Model`, and `planar` makes an `Arm` of it."""
