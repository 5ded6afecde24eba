"""Limits that the command line's help and the client need, without importing NumPy."""

MAX_SLOTS = 1_000
MAX_CANDIDATES = 20_000
DEFAULT_RISK = 0.05
