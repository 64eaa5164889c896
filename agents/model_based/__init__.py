"""What every controller shares: its model of the arm, state estimation and saturation."""
