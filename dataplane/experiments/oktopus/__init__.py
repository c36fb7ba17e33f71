"""The Oktopus paper: multicast through chains of services."""
