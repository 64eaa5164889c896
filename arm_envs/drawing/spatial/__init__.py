"""A spatial arm in perspective, over a floor."""
