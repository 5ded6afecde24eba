"""Shops whose demand is a real shop's, day by day. Only their visitors are simulated."""
