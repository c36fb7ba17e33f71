"""Behaviours and sections: how they are declared and loaded, and what runs those in Python."""
