"""Gymnasium's interfaces to the task."""
