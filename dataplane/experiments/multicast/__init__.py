"""Desmouceaux's thesis, chapters 5 and 6: reliable multicast with BIER."""
