"""Routes, and all else that a configuration compiles to, changed by transactions."""
