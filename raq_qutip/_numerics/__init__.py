"""Numerical machinery that knows no physics."""
