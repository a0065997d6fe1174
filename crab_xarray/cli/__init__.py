"""The ``crab-xarray`` command. Internal."""
