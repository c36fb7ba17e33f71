"""The C workers, their threads, and how Python reaches their state."""
