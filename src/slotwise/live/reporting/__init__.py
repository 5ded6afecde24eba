"""What a placement tells its owner: counts, lifts, estimates and exports."""
