"""Named markets, the simulator, and the paper's experiments."""
