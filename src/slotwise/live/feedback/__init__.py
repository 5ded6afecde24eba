"""What callers report of a page, and what it means for the decision and the learner."""
