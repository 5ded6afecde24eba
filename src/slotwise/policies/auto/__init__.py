"""`auto`, the default learner. docs/auto.md gives its method."""
