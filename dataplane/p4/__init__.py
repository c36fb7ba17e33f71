"""Turns a router's configuration into a P4 project. Its public face is `dataplane p4`."""
