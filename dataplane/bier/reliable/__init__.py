"""Reliable multicast over BIER, with repair from peers: chapters 5 and 6 of the thesis."""
