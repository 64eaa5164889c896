"""Trained policies, run without PyTorch."""
