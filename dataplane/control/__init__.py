"""Configuration: where the engine meets the built-in features."""
