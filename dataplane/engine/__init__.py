"""The router, its ports, routes and plugins: the one owner of the C engine."""
