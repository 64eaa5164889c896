"""The reach task: starts, targets, rewards and disturbances. It knows nothing of Gymnasium."""
