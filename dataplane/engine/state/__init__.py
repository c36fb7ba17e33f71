"""Maps and counters: how plugins declare them, and how each router stores its own."""
