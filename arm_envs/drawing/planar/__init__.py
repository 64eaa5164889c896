"""A planar arm, seen from the side."""
