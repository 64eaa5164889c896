"""Numerical methods. They take models and costs, and know nothing of arms or environments."""
