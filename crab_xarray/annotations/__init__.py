"""The annotation log: reading, replay, audit and rasterising. Internal."""
