"""The evaluations of the planners: placement, Oktopus, OBSTA and flow aggregation."""
