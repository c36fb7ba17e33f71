"""Balancers that work as one: server lists in etcd, and VIPs announced through BIRD."""
