"""Running a placement: its catalog, its learner, and the store of its decisions."""
