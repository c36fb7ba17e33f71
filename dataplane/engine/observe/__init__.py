"""Counters, traces, captures, and the tables in force."""
