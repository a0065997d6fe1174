"""The commands that convert to and from other formats."""
