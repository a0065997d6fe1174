"""``Dataset.crab``: masks, crops and pictures. Internal."""
