"""EcoTaxa's archives and tables."""

from crab_xarray.interop import base
from crab_xarray.interop.ecotaxa._export import from_crab
from crab_xarray.interop.ecotaxa._import import to_crab
from crab_xarray.interop.ecotaxa._tables import read, recognise

FORMAT = base.Format(
    "EcoTaxa",
    to_crab,
    from_crab,
    recognise,
    import_options=[base.Option("pixel_size", "The size of a pixel, such as 0.75um.")],
)

__all__ = ["FORMAT", "from_crab", "read", "to_crab"]
