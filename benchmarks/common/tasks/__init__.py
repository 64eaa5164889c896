"""What is played: environments, arms and their files, and scenarios."""
