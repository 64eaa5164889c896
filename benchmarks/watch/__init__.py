"""`arm-bench watch`: agents side by side, in a window or a video file."""
