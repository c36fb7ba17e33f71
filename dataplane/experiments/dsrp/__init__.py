"""The DSRP paper: routing through services."""
