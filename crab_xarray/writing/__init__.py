"""Data files, annotation files and merging. Internal."""
