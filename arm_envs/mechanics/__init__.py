"""The arm: geometry and motion. It knows nothing of rewards, episodes or pixels."""
