"""Speed on memory ports, beside whichever peers are installed."""
