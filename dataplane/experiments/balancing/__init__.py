"""Desmouceaux's thesis, chapters 7 to 9: 6LB, SHELL and autoscaling."""
