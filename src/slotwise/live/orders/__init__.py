"""A shop's orders and refunds, which belong to no one placement."""
