"""The catalogue of entries: selection, reading, computing and verifying. Internal."""
