"""The simulated shops, the simulator, and the paper's experiments."""
