"""The decision service: routes, their guard, and the dashboard."""
