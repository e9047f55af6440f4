"""What is asked of fits: the equation of state, validation, and the quality of velocities."""
