"""The xarray backend, and the only user of xarray's internals. Internal."""
