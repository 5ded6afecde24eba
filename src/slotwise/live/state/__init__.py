"""All that a placement knows, and the updates that change it."""
