"""Ways to solve a device's turn."""
