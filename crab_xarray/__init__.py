from crab_xarray.errors import CrabError, CrabWarning
