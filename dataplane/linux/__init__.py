"""Runs on a Linux host beside its network stack."""
