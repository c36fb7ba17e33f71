"""Turns networks and plans into the configurations of routers."""
