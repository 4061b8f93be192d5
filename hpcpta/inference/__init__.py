"""What is computed from a likelihood without sampling it."""
