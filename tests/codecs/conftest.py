import io
import itertools

import pytest
from helpers import media, opened, save, udt

import crab_xarray as cx


class Rows:
    """Stores blobs, one to a deposit. ``problems`` is what verify says of the last."""

    def __init__(self, folder):
        self.folder, self.numbers = folder, itertools.count()

    @staticmethod
    def bytes_of(write, *arguments, **options):
        write(out := io.BytesIO(), *arguments, **options)
        return out.getvalue()

    def written(self, blob, suffix, types=None):
        (source := self.folder / f"{next(self.numbers)}{suffix}").write_bytes(blob)
        self.path = source.with_suffix(".parquet")
        cx.write(self.path, cx.Entry(udt(0), source, types))
        assert types or self.problems == ""
        return opened(self.path, udt=udt(0)).data

    def declared(self, blob, mime_type, shape, dtype, types, **changes):
        self.path = self.folder / f"{next(self.numbers)}.parquet"
        save(self.path, [media(0, blob, mime_type, shape, dtype, types, **changes)])
        return opened(self.path, udt=udt(0)).data

    @property
    def problems(self):
        found = cx.open_deposit(self.path).verify()
        return "\n".join(f"{row.problem}: {row.message}" for row in found.itertuples())


@pytest.fixture
def rows(tmp_path):
    return Rows(tmp_path)
