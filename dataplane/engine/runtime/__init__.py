"""Routers: on interfaces with their control thread, and in memory."""
