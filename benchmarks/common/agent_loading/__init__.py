"""Whatever can stand in a row of the table: ours, the user's, and the floors."""
