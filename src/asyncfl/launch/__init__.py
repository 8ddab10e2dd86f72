"""Ways to start a federation."""
