"""Desmouceaux's thesis, chapters 3 and 4: migration and placement."""
