"""Addresses, listings and writes on each kind of store, and the errors that their clients raise."""

import ftplib
import glob
import os
import shutil
import tarfile

import fsspec
import numpy as np
import pytest
import servers
from fsspec.implementations.memory import MemoryFileSystem
from helpers import entry, noise, opened, padded, ragged, save, udt
from numpy.testing import assert_array_equal

import crab_xarray as cx
from crab_xarray.storage import remote
from crab_xarray.storage.addresses import file_url_path
from crab_xarray.storage.sources import Location, expand
from crab_xarray.storage.staging import put, staged_folder


@pytest.fixture
def azure():
    if not (program := os.environ.get("CRAB_TEST_AZURITE") or shutil.which("azurite-blob")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(
            "no Azurite; install the npm package azurite, and set CRAB_TEST_AZURITE to its azurite-blob"
        )
    with servers.Azurite(program) as server:
        yield server


@pytest.fixture
def ftp(tmp_path):
    with servers.Ftp(tmp_path) as server:
        yield server


@pytest.fixture
def google():
    with servers.Google() as server:
        yield server


@pytest.mark.parametrize("kind", ["azure", "google", "ftp"])
def test_targets_that_end_in_a_slash(kind, request, tmp_path):
    server = request.getfixturevalue(kind)
    top, options = server.top, {"storage_options": server.options}
    images = ragged(tmp_path / "local")
    cx.write(f"{top}/d/", opened(tmp_path / "local"), **options)
    with cx.annotate(cx.open_deposit(f"{top}/d/", **options), f"{top}/d/review/", **options) as log:
        log.add(udt(1), {"y": (0, 1)}, part="top")
    for overwrite in (False, True):
        cx.merge(f"{top}/d/", f"{top}/merged/", overwrite=overwrite, **options)
    for source in ("d", "merged/", "m*/*.parquet"):
        ds = opened(f"{top}/{source}", **options)
        assert_array_equal(ds.data, padded(images))
        assert ds.mask.sum() == images[1].shape[1]
    place = Location.of(top, server.options)
    names = [path.removeprefix(place.path).lstrip("/") for path in place.fs.find(place.path)]
    assert [name for name in names if "annotations" not in name and "local" not in name] == [
        "d/data.parquet",
        "merged/data.parquet",
    ]
    ds = opened(f"{top}/d/data.parquet", **options)
    cx.write(f"{top}/d/", cx.Entry(udt(0), noise(3)), overwrite=True, **options)
    with pytest.raises(cx.CrabError, match=r"data\.parquet"):
        ds.load()
    with pytest.raises(FileNotFoundError, match="absent"):
        opened(f"{top}/absent.parquet", **options)
    with pytest.raises(cx.CrabError, match=r"d/data\.parquet") as caught:
        opened(f"{top}/d/data.parquet", storage_options=server.refused())
    assert isinstance(caught.value, PermissionError)


def test_one_object_opens_without_the_right_to_list(s3, google, ftp, tmp_path, monkeypatch):
    content = save(tmp_path / "d.parquet", [entry(0, np.eye(2))]).read_bytes()
    s3.fs.pipe(f"{s3.bucket}/d.parquet", content)
    google.objects["d.parquet"] = content
    for server, top in ((s3, s3.bucket), (google, google.top), (ftp, ftp.top)):
        monkeypatch.setattr(server, "unlisted", "")
        assert_array_equal(opened(f"{top}/d.parquet", storage_options=server.options).data[0], np.eye(2))


@pytest.mark.parametrize("kind", ["s3", "google", "ftp", "local"])
def test_one_prefix_that_fails_to_list_is_an_error(kind, request, tmp_path, monkeypatch):
    paths = [save(tmp_path / f"d/{name}/d.parquet", [entry(name, np.eye(2))]) for name in ("raw", "review")]
    top, options, scandir = tmp_path, None, os.scandir
    if kind != "local":
        server = request.getfixturevalue(kind)
        top, options = server.bucket if kind == "s3" else server.top, server.options
        for path in paths if kind != "ftp" else ():
            put(Location.of(f"{top}/{path.relative_to(tmp_path)}", options), path.read_bytes())
    assert opened(f"{top}/d/*/*.parquet", storage_options=options).sizes["entry"] == 2

    def refusing(path):
        if str(path).endswith("review"):
            raise PermissionError(13, "Permission denied")
        return scandir(path)

    monkeypatch.setattr(*((os, "scandir", refusing) if kind == "local" else (server, "unlisted", "review")))
    for source in ["d/*/*.parquet", "d/re*", *["d/"] * (kind in ("ftp", "local"))]:
        with pytest.raises(cx.CrabError, match="d/review"):
            cx.open_deposit(f"{top}/{source}", storage_options=options)
    assert opened(f"{top}/d/ra*/*.parquet", storage_options=options).sizes["entry"] == 1


@pytest.mark.parametrize(
    "pattern", ["*", "*.x", "**/*.x", "a/**", "*/b/?.x", "**/b/*", "[ab]/*.y", "a/**/1.x"]
)
def test_patterns_match_as_in_python(pattern, tmp_path, s3):
    for name in ("1.x", "a/1.x", "a/2.y", "a/b/1.x", "a/b/22.x", "b/3.y", "c/a/b/1.x", "a/.h/1.x"):
        put(Location.of(tmp_path / name), b"1")
        s3.fs.pipe(f"{s3.bucket}/{name}", b"1")
    matches = glob.glob(f"{tmp_path}/{pattern}", recursive=True)
    below = [path for match in matches for path in (match, *glob.glob(f"{match}/**", recursive=True))]
    expected = sorted({os.path.relpath(path, tmp_path) for path in below if os.path.isfile(path)})
    for top in (str(tmp_path), s3.bucket):
        found = expand(f"{top}/{pattern}", s3.options)
        assert [file.place.label.removeprefix(top + "/") for file in found] == expected


def test_a_link_to_a_missing_folder_is_noticed(tmp_path):
    ragged(tmp_path)
    (tmp_path / "review").symlink_to(tmp_path / "unmounted")
    with pytest.warns(cx.CrabWarning, match="review: is a link"):
        cx.open_deposit(tmp_path)


def test_ftp_connects_again(ftp, tmp_path):
    (tmp_path / "a").write_bytes(b"crab")
    place = Location.of(f"{ftp.url}/a")
    file = place.file()
    place.fs.ftp.sendcmd("QUIT")
    assert file.read(1, 3) == b"ra"


class Fixed(MemoryFileSystem):
    protocol = "fixed"
    cp_file = fsspec.AbstractFileSystem.cp_file

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("fixed://"))


def test_a_store_that_cannot_rename_is_refused_before_the_upload(tmp_path, web):
    fsspec.register_implementation("fixed", Fixed, clobber=True)
    tarfile.open(tmp_path / "a.tar", "w").close()
    entries = iter([cx.Entry(udt(0), noise(3))])
    for top in ("fixed://unmoved/{}", web.url + "/{}", f"tar://{{}}::{tmp_path}/a.tar"):
        with pytest.raises(cx.CrabError, match=r"d\.parquet.*write elsewhere"):
            cx.write(top.format("d.parquet"), entries)
        with (
            pytest.raises(cx.CrabError, match="write elsewhere"),
            staged_folder(Location.of(top.format("d"))),
        ):
            next(entries)
    assert len(list(entries)) == 1
    assert not Fixed().find("/unmoved")


def test_a_folder_that_cannot_be_finished_is_taken_back(monkeypatch):
    copy = MemoryFileSystem.cp_file

    def failing(fs, source, target):
        if target.endswith("/b"):
            raise RuntimeError("over quota")
        copy(fs, source, target)

    monkeypatch.setattr(MemoryFileSystem, "cp_file", failing)
    with (
        pytest.raises(cx.CrabError, match="over quota"),
        staged_folder(Location.of("memory://half/d")) as out,
    ):
        put(out / "a", b"1")
        put(out / "b", b"2")
    assert not MemoryFileSystem().find("/half")


class Odd(Exception):
    pass


@pytest.mark.parametrize("method", ["info", "ls", "cat_file"])
@pytest.mark.parametrize("kind", [Odd, KeyError, ftplib.error_proto, tarfile.ReadError])
def test_any_failure_of_a_client_names_the_file(method, kind, tmp_path, monkeypatch):
    ragged(tmp_path / "deposit")

    def fail(*arguments, **options):
        raise kind("at https://me:hush@127.0.0.1/x?sig=hush")

    monkeypatch.setattr(servers.Counted, method, fail)
    with pytest.raises(cx.CrabError, match=r"deposit.*https://127\.0\.0\.1/x") as caught:
        opened(f"counted://{tmp_path}/deposit").load()
    assert isinstance(caught.value, OSError)
    assert "hush" not in str(caught.value)


def test_bugs_come_through_as_themselves(tmp_path, monkeypatch):
    def entries():
        yield cx.Entry(udt(0), noise(3))
        raise Odd

    with pytest.raises(Odd):
        cx.write("memory://bug/d.parquet", entries())
    assert not MemoryFileSystem().find("/bug")
    monkeypatch.setattr(remote, "posixpath", None)
    with pytest.raises(AttributeError):
        opened(f"counted://{tmp_path}")


def test_file_urls(tmp_path):
    path = save(tmp_path / "a b/d.parquet", [entry(0, np.eye(2))])
    for start in ("file://", "file://localhost", "FILE://LocalHost", "file:"):
        for spelled in (str(path), path.as_uri().removeprefix("file://")):
            assert Location.of(start + spelled).path == str(path)
    assert_array_equal(opened(f"file://localhost{path}").data[0], np.eye(2))
    assert Location.of((path.parent / "new.parquet").as_uri()).path == str(path.parent / "new.parquet")


@pytest.mark.parametrize(
    ("url", "path"),
    [
        ("file:///C:/data/d.parquet", "C:/data/d.parquet"),
        ("file://localhost/c|/data", "c:/data"),
        ("file://C:\\data", "C:\\data"),
        ("file:///d%3A/data", "d:/data"),
        ("file:///C:", "C:/"),
        ("file://server/share/d.parquet", "//server/share/d.parquet"),
    ],
)
def test_windows_file_urls(url, path):
    assert file_url_path(url, windows=True) == path
