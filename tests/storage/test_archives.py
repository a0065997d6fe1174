"""Stores whose handles share a position, a file's identity, and local caches."""

import gzip
import multiprocessing
import os
import pickle
import shutil
import sys
import tarfile
import zipfile
from concurrent.futures import ThreadPoolExecutor

import fsspec
import numpy as np
import pytest
import servers
from helpers import entry, noise, opened, padded, ragged, save
from numpy.testing import assert_array_equal

import crab_xarray as cx
from crab_xarray.storage.files import ObjectFile
from crab_xarray.storage.sources import Location

CONTENT = noise(300_000).tobytes()
ARCHIVES = ["tar", "tar.gz", "tar.xz", "zip", "deflated.zip"]


def archive(folder, kind):
    """Pack a folder as ``d``; give the URL's protocol and the archive's path."""
    path = folder.parent / f"{folder.name}.{kind}"
    if kind.endswith("zip"):
        with zipfile.ZipFile(path, "w", zipfile.ZIP_STORED if kind == "zip" else zipfile.ZIP_DEFLATED) as out:
            for item in sorted(folder.rglob("*")):
                out.write(item, f"d/{item.relative_to(folder)}")
        return "zip", path
    with tarfile.open(path, "w:" + kind[4:]) as out:
        out.add(folder, "./d")
    return "tar", path


class Cursor(fsspec.AbstractFileSystem):
    """A store that we know nothing of, with one handle for all readers."""

    protocol, cachable = "cursor", False

    def __init__(self, path):
        super().__init__()
        self.handle = open(path, "rb", buffering=0)  # noqa: SIM115

    def __del__(self):
        self.handle.close()

    def info(self, path):
        return {"type": "file", "size": len(CONTENT)}

    def open(self, path, mode, **options):
        return open(os.dup(self.handle.fileno()), "rb", buffering=0)


fsspec.register_implementation("cursor", Cursor, clobber=True)


def reads_rightly(file, count):
    spans = np.sort(np.random.default_rng(os.getpid()).integers(0, len(CONTENT), (count, 2))).tolist()
    with ThreadPoolExecutor(4) as pool:
        return all(pool.map(lambda span: file.read(*span) == CONTENT[slice(*span)], spans))


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("kind", ["tar", "tar.gz", "zip", "deflated.zip", "ftp", "cursor", "handle"])
def test_threads_and_forks_get_their_own_bytes(kind, tmp_path, request):
    (folder := tmp_path / "d").mkdir()
    (folder / "a.bin").write_bytes(CONTENT)
    if kind == "ftp":
        request.addfinalizer((server := servers.Ftp(tmp_path).__enter__()).__exit__)
        file = Location.of(f"{server.url}/d/a.bin").file()
    elif kind == "cursor":
        file = Location.of("cursor://a.bin", {"path": folder / "a.bin"}).file()
    elif kind == "handle":
        file = ObjectFile(handle := (folder / "a.bin").open("rb"))
        request.addfinalizer(handle.close)
    else:
        file = Location.of("{}://d/a.bin::{}".format(*archive(folder, kind))).file()
    count = 16 if kind == "ftp" else 200
    assert reads_rightly(file, count)
    child = multiprocessing.get_context("fork").Process(
        target=lambda: sys.exit(0 if reads_rightly(file, count) else 1)
    )
    child.start()
    assert reads_rightly(file, count)
    child.join(60)
    assert child.exitcode == 0
    assert kind == "handle" or reads_rightly(pickle.loads(pickle.dumps(file)), 4)


def test_unpickling_names_a_server_that_is_gone(tmp_path):
    (tmp_path / "a.bin").write_bytes(CONTENT)
    with servers.Ftp(tmp_path) as server:
        pickled = pickle.dumps(Location.of(f"{server.url}/a.bin").file())
    with cx.set_options(retry_seconds=0), pytest.raises(cx.CrabError, match=r"^ftp://127.*refused"):
        pickle.loads(pickled)


def test_a_stream_is_not_shared_with_a_forked_process(tmp_path, monkeypatch):
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"crab"))
    with gzip.open(tmp_path / "a.gz") as stream:
        file = ObjectFile(stream)
        assert file.read(1, 3) == b"ra"
        monkeypatch.setattr(os, "getpid", lambda: 0)
        with pytest.raises(cx.CrabError, match="forked"):
            file.read(1, 3)


@pytest.mark.parametrize("kind", ARCHIVES)
def test_a_deposit_in_an_archive(kind, tmp_path, web):
    images = ragged(tmp_path / "d/deep")
    protocol, path = archive(tmp_path / "d", kind)
    for inner, outer in (("", path), ("d/*/*.parquet", f"filecache::{web.url}/{path.name}")):
        ds = opened(f"{protocol}://{inner}::{outer}", chunks={})
        assert_array_equal(ds.data.where(ds.mask), padded(images))
    handle = fsspec.open(f"{protocol}://{'./' * (protocol == 'tar')}d/deep/data.parquet::{path}")
    assert_array_equal(opened(handle).data, padded(images))
    with path.open("rb") as stream:
        assert_array_equal(opened(f"{protocol}://d", storage_options={"fo": stream}).data, padded(images))


@pytest.mark.parametrize("kind", ["tar", "zip"])
def test_twins_in_two_archives_are_two_files(kind, tmp_path):
    urls = []
    for value in (1, 2):
        os.utime(save(tmp_path / f"{value}/d.parquet", [entry(value, np.full((2, 2), value))]), (1e9, 1e9))
        urls.append("{}://d/d.parquet::{}".format(*archive(tmp_path / str(value), kind)))
    assert opened(urls).data[:, 0, 0].values.tolist() == [1, 2]
    first, second = (opened(url, chunks={}).data.data for url in urls)
    assert (second - first).sum().compute() == 4
    ds = opened(urls[0])
    shutil.copy(tmp_path / f"2.{kind}", tmp_path / f"1.{kind}")
    with pytest.raises(cx.CrabError, match=rf"1\.{kind} was replaced"):
        ds.load()


def test_links_in_a_tar_are_followed(tmp_path):
    images = ragged(tmp_path / "d/real")
    (tmp_path / "d/view").mkdir()
    for name, target in (("data.parquet", "../real/data.parquet"), ("all", "../real"), ("up", "..")):
        (tmp_path / "d/view" / name).symlink_to(target)
    ds = opened("{}://d/view::{}".format(*archive(tmp_path / "d", "tar")))
    assert_array_equal(ds.data.where(ds.mask), padded(images))


def test_twins_on_two_hosts_are_two_files(tmp_path):
    for name in "ab":
        (tmp_path / name).write_bytes(CONTENT)
    first, second, again = (Location.of("cursor://x", {"path": tmp_path / name}).store for name in "aba")
    info = {"type": "file", "size": 9, "mtime": 1}
    assert first.file("x", info).key == again.file("x", info).key != second.file("x", info).key


@pytest.mark.parametrize("kind", ARCHIVES)
def test_a_damaged_archive_is_an_error(kind, tmp_path):
    ragged(tmp_path / "d")
    protocol, path = archive(tmp_path / "d", kind)
    sound = path.read_bytes()
    damaged = [sound[: len(sound) // 2], b"no archive"]
    if kind == "tar":  # tarfile would list the data file alone
        at = sound.index(b"./d/log.parquet") - 1024
        damaged += [sound[:at], sound[: at + 100], sound[:at] + b"?" + sound[at + 1 :]]
    for content in damaged:
        path.write_bytes(content)
        with pytest.raises(cx.CrabError, match=path.name):
            cx.open_deposit(f"{protocol}://d::{path}")


def test_another_inode_is_the_same_file_but_other_bytes_are_not(tmp_path):
    def replace(content):
        (tmp_path / "new").write_bytes(content)
        os.utime(tmp_path / "new", (1e9, 1e9))
        return Location.of((tmp_path / "new").replace(tmp_path / "a")).file()

    file = replace(b"first")
    assert replace(b"first").key == file.key
    assert pickle.loads(pickle.dumps(file)).read(0, 5) == file.read(0, 5) == b"first"
    assert replace(b"other").key != file.key
    with pytest.raises(cx.CrabError, match="replaced"):
        file.check()


@pytest.mark.parametrize("cache", ["filecache", "simplecache", "blockcache"])
def test_a_cache_saves_requests_and_is_never_stale(cache, tmp_path, reads):
    url, options = f"{cache}::counted://{tmp_path}/d/", {cache: {"cache_storage": str(tmp_path / "kept")}}
    for value in (1, 2):
        values = noise(1500, 1000, seed=value)
        path = save(tmp_path / "d/d.parquet", [entry(0, values)], compression="none")
        reads.clear()
        for _ in range(2):
            ds = pickle.loads(pickle.dumps(opened(url, storage_options=options)))
            assert_array_equal(ds.data[0], values)
        assert servers.total(reads) == path.stat().st_size
    assert list((tmp_path / "kept").iterdir())


@pytest.mark.parametrize("cache", ["filecache", "blockcache"])
def test_a_cache_over_each_store(cache, tmp_path, web, s3):
    images, web.listings = ragged(tmp_path / "d"), True
    s3.fs.put_file(tmp_path / "d/data.parquet", f"{s3.bucket}/data.parquet")
    for url in (f"{web.url}/d/", s3.bucket, tmp_path / "d", (tmp_path / "d").as_uri()):
        assert_array_equal(opened(f"{cache}::{url}", storage_options={"s3": s3.options}).data, padded(images))
    handle = fsspec.open(f"{cache}::{s3.bucket}/data.parquet", s3=s3.options)
    assert_array_equal(opened(handle).data, padded(images))
