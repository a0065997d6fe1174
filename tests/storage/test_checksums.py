"""Page checksums and encrypted columns."""

import base64

import numpy as np
import pyarrow.parquet as pq
import pytest
from helpers import entry, noise, note, opened, save, udt
from numpy.testing import assert_array_equal
from pyarrow.parquet import encryption
from servers import total

import crab_xarray as cx
from crab_xarray.storage.checksums import check_pages
from crab_xarray.storage.parquet import read_footer
from crab_xarray.storage.sources import Location

IMAGES = [noise(100, 100, seed=i) for i in range(4)]
PAGE_A_ROW = {"data_page_size": 1, "write_batch_size": 1, "write_statistics": False}


def written(folder, **options):
    rows = [entry(i, image, sha256=None) for i, image in enumerate(IMAGES)]
    return save(folder / "d.parquet", rows, **{"compression": "none", **PAGE_A_ROW, **options})


def flip(path, piece):
    content = bytearray(path.read_bytes())
    content[content.index(piece) + 2] ^= 1
    path.write_bytes(content)


def findings(url):
    return list(check_pages(read_footer(Location.of(url).file())))


@pytest.mark.parametrize("version", ["1.0", "2.0"])
@pytest.mark.parametrize("compression", ["none", "snappy"])
@pytest.mark.parametrize("dictionary", [False, True])
def test_a_flipped_bit_is_found(version, compression, dictionary, tmp_path):
    options = {"data_page_version": version, "compression": compression, "use_dictionary": dictionary}
    path = written(tmp_path, write_page_checksum=True, **options)
    assert findings(path) == []
    flip(path, IMAGES[2].tobytes()[500:520])
    part = "" if dictionary else " (values 2 to 2)"
    assert findings(path) == [f"a page of column 'data' in row group 0{part} fails its checksum"]


def test_verifying_reads_refuse_the_damaged_page_alone(tmp_path):
    path = written(tmp_path, write_page_checksum=True, use_dictionary=False)
    flip(path, IMAGES[2].tobytes())
    data = opened(path, verify=True).data
    assert_array_equal(data[3], IMAGES[3])
    with pytest.raises(cx.CrabError, match=f"{udt(2)}.*checksum"):
        data[2].load()
    assert list(cx.open_deposit(path).verify()["problem"]) == ["wrong_checksum"]


def test_a_damaged_label_is_never_given(tmp_path):
    written(tmp_path)
    rows = [note(0, (0, 1, 0, 1), (100, 100), label="copepod")]
    flip(save(tmp_path / "a.parquet", rows, compression="none", write_page_checksum=True), b"copepod")
    with pytest.raises(cx.CrabError, match=r"a\.parquet.*checksum"):
        cx.open_deposit(tmp_path).regions  # noqa: B018
    assert list(cx.open_deposit(tmp_path).verify()["problem"]) == ["wrong_checksum"]


def test_a_file_without_checksums_is_hardly_read(tmp_path, reads):
    path = save(tmp_path / "d.parquet", [entry(0, noise(1000, 1000))], use_dictionary=False)
    assert findings(f"counted://{path}") == []
    assert total(reads) < 50_000


class Keys(encryption.KmsClient):
    def wrap_key(self, key, name):
        return base64.b64encode(key)

    def unwrap_key(self, key, name):
        return base64.b64decode(key)


@pytest.mark.parametrize(("column", "plain_footer"), [("data", True), ("sha256", True), ("data", False)])
def test_encryption_is_a_clear_error(column, plain_footer, tmp_path):
    table = pq.read_table(save(path := tmp_path / "d.parquet", [entry(0, np.eye(2))]))
    properties = encryption.CryptoFactory(lambda _: Keys()).file_encryption_properties(
        encryption.KmsConnectionConfig(),
        encryption.EncryptionConfiguration("f", column_keys={"c": [column]}, plaintext_footer=plain_footer),
    )
    pq.write_table(table, path, encryption_properties=properties)
    with pytest.raises(
        cx.CrabError, match=rf"d\.parquet: .*{column if plain_footer else 'footer'}'? is encrypted"
    ):
        opened(tmp_path)
