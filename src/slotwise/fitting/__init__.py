"""Click rates, the likelihood, and the model that they give."""
