"""A spatial arm and its scene, in perspective."""
