import spots_format
from PIL import Image

from crab_xarray.interop.base.contract import Contract


class TestSpots(Contract):
    format = spots_format.FORMAT
    labels = ("cod", "crabe doré")
    text = ("*.spots",)

    def make_source(self, folder):
        Image.new("L", (40, 30), 7).save(folder / "reef.png")
        Image.new("RGB", (40, 30), "red").save(folder / "sand.png")
        rows = "image,left,top,right,bottom,name\nreef.png,1,2,11,12,cod\nreef.png,5.5,6,20,30,crabe doré\n"
        (folder / "boxes.spots").write_text(rows, "utf-8")
