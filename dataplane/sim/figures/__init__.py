"""The figures of Desmouceaux's thesis, computed anew."""
