"""Plots, self-contained pages, and the data that goes with a page."""
