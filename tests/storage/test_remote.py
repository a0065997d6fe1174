"""S3, HTTP, URIs, workers, and what reads cost."""

import multiprocessing
import os
import pickle
import sys
import threading

import dask
import numpy as np
import pytest
import servers
import soundfile
import tifffile
from distributed import Client
from helpers import (
    VIDEO,
    YX,
    entry,
    ffmpeg,
    frame_numbers,
    media,
    noise,
    note,
    numbered_video,
    opened,
    padded,
    python,
    ragged,
    save,
    udt,
)
from numpy.testing import assert_array_equal
from servers import total

import crab_xarray as cx
from crab_xarray.codecs import registry
from crab_xarray.codecs.video import open_ffmpeg_video
from crab_xarray.model.limits import option


def test_s3_end_to_end(s3, client, tmp_path):
    images, options = ragged(tmp_path), {"storage_options": s3.options}
    cx.write(f"{s3.bucket}/a b/data.parquet", opened(tmp_path), **options)
    with cx.annotate(cx.open_deposit(s3.bucket, **options), f"{s3.bucket}/a b/", **options) as log:
        log.add(udt(1), {"y": (0, 1)}, part="top")
    cx.merge(f"{s3.bucket}/a b", f"{s3.bucket}/merged", **options)
    s3.failures = 1
    ds = opened(f"{s3.bucket}/merged/*.parquet", chunks={}, **options)
    with dask.config.set(scheduler=client):
        assert_array_equal(ds.data, padded(images))
        assert ds.data.where(ds.mask).sum() == images[1][0].sum()
    with pytest.raises(cx.CrabError) as caught:
        opened(f"{s3.bucket}/absent.parquet", **options)
    shown = [
        ds,
        ds._repr_html_(),
        ds.encoding,
        ds.data.encoding,
        ds.data.data.dask,
        cx.open_deposit(s3.bucket, **options),
        caught.value,
    ]
    assert "crab-test-secret" not in " ".join(map(str, shown))


@pytest.mark.parametrize("store", ["local", "s3", "http", "counted"])
def test_a_replaced_file_is_an_error(store, s3, web, tmp_path):
    url = {"local": tmp_path, "s3": s3.bucket, "http": web.url, "counted": f"counted://{tmp_path}"}[store]

    def put(value):
        cx.write(
            tmp_path / "d.parquet", [cx.Entry(udt(i), np.full(9, value)) for i in range(2)], overwrite=True
        )
        s3.fs.put_file(tmp_path / "d.parquet", f"{s3.bucket}/d.parquet")

    put(1)
    options = {"storage_options": s3.options if store == "s3" else None}
    ds = opened(f"{url}/d.parquet", **options)
    assert ds.data[0].sum() == 9
    put(2)
    with pytest.raises(cx.CrabError, match=r"d\.parquet.*replaced"):
        ds.data[1].load()
    assert opened(f"{url}/d.parquet", **options).data.sum() == 36


@pytest.mark.parametrize("ranges", [True, False])
def test_http(ranges, web, tmp_path):
    images, web.ranges, web.failures = ragged(tmp_path), ranges, 2
    ds = opened([f"{web.url}/data.parquet?token=hush", f"{web.url}/log.parquet"], chunks={})
    assert_array_equal(ds.data.where(ds.mask), padded(images))
    assert ranges or len(web.log) == 4
    assert "hush" not in str(ds.encoding)
    with pytest.raises(FileNotFoundError, match="404") as caught:
        opened(f"{web.url}/absent.parquet?token=hush")
    assert "hush" not in str(caught.value)


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    path = tmp_path_factory.mktemp("large") / "d.parquet"
    frames = np.arange(256, dtype=np.uint8).repeat(2**20).reshape(256, 1024, 1024)
    small = [cx.Entry(udt(i), noise(70, 100, seed=i), YX) for i in range(6000)]
    pictures = [
        cx.Entry(udt(f"png{i}"), noise(70, 100, seed=i), YX, mime_type="image/png") for i in range(300)
    ]
    cx.write(
        path,
        [
            *small[:3000],
            cx.Entry(udt("big"), frames, VIDEO[:3]),
            *small[3000:],
            cx.Entry(udt("big2"), frames[:1]),
            *pictures,
        ],
    )
    yield path
    path.unlink()


@pytest.mark.parametrize("name", ["big", 2500, 5999, "png250"])
def test_a_read_fetches_its_own_bytes(name, large, reads):
    with opened(f"counted://{large}", udt=udt(name)) as ds:
        assert total(reads) < 2_000_000
        reads.clear()
        values = ds.data[200].values if name == "big" else ds.data.values
        assert (
            values == (200 if name == "big" else noise(70, 100, seed=int(str(name).removeprefix("png"))))
        ).all()
        assert len(reads) <= 4
        assert total(reads) <= values.nbytes + 256_000


def test_near_ranges_are_merged_and_files_are_fetched_together(tmp_path, reads, monkeypatch):
    for s in range(3):
        cx.write(tmp_path / f"{s}.parquet", [cx.Entry(udt(i, s), noise(30, 30, seed=i)) for i in range(50)])
    meeting, fetch = threading.Barrier(3, timeout=20), servers.Counted.cat_file

    def only_in_threes(*arguments, **options):
        meeting.wait()
        return fetch(*arguments, **options)

    monkeypatch.setattr(servers.Counted, "cat_file", only_in_threes)
    data = opened(f"counted://{tmp_path}").data
    reads.clear()
    assert_array_equal(data[::5], [noise(30, 30, seed=i) for i in range(0, 50, 5)] * 3)
    assert len(reads) == 3 * 2  # a page header and one range from each file


def test_urls_that_differ_only_in_their_query(web, tmp_path):
    ragged(tmp_path)
    dep = cx.open_deposit([f"{web.url}/data.parquet?id={n}" for n in range(2)])
    assert "2 data" in repr(dep)
    assert dep.verify().empty


def test_a_read_on_s3_takes_few_requests(s3):
    cx.write(f"{s3.bucket}/d.parquet", [cx.Entry(udt(0), noise(20, 512, 512))], storage_options=s3.options)
    ds = opened(s3.bucket, storage_options=s3.options)
    s3.log.clear()
    assert_array_equal(ds.data[0, 7], noise(20, 512, 512)[7])
    assert len(s3.log) <= 4
    assert total(s3.log) <= 512 * 512 + 256_000


@pytest.mark.parametrize("kind", ["WAV", "FLAC", "tiles", "plain", "mp4", "mkv"])
def test_media_windows_are_read_by_range(kind, tmp_path, reads):
    path = tmp_path / ("a.tif" if kind in ("tiles", "plain") else f"a.{kind.lower()}")
    if kind in ("mp4", "mkv"):
        options = "-f rawvideo -pix_fmt gray -s 128x128 -i - -g 10 -preset ultrafast"
        ffmpeg(*options.split(), path, feed=noise(600, 128, 128).tobytes())
        key = (333,)
    elif kind in ("WAV", "FLAC"):
        soundfile.write(path, noise(6_000_000, dtype="i2") * 200, 48000)
        key = (slice(4_000_000, 4_010_000),)
    else:
        tifffile.imwrite(
            path,
            noise(8, 1024, 1024),
            photometric="minisblack",
            **({"tile": (128, 128), "compression": "zlib"} if kind == "tiles" else {}),
        )
        key = (5, slice(500, 600), slice(500, 600))
    cx.write(tmp_path / "d.parquet", cx.Entry(udt(0), path))
    data = opened(f"counted://{tmp_path}", udt=udt(0)).data
    reads.clear()
    assert_array_equal(data[key], cx.open_deposit(tmp_path).read(udt(0))[key])
    assert total(reads) < path.stat().st_size / 12


def test_without_pyav_a_video_is_fetched_once(tmp_path, reads, monkeypatch):
    monkeypatch.setitem(registry.registered, "video/mp4", open_ffmpeg_video)
    blob = numbered_video(tmp_path / "a.mp4", 50, "-g", 5)
    save(
        tmp_path / "d.parquet",
        [media(0, blob, "video/mp4", (50, 32, 64, 3), "u1", VIDEO) | {"data": None, "data_uri": "a.mp4"}],
    )
    with opened(f"counted://{tmp_path}", udt=udt(0)) as ds:
        assert list(frame_numbers(ds.data.chunk(time=7))) == list(range(50))
        assert list(frame_numbers(ds.data)) == list(range(50))
    assert total([read for read in reads if read[0] == "a.mp4"]) == len(blob)


def test_a_folder_on_a_web_server(tmp_path, web):
    for i, name in enumerate(["survey/a é.parquet", "survey/more data/b.parquet", "elsewhere.parquet"]):
        save(tmp_path / name, [entry(i, np.full((2, 2), i))])
    (tmp_path / "survey/notes.txt").write_text("not CRAB")
    with pytest.raises(cx.CrabError, match="survey"):
        opened(f"{web.url}/survey/")
    web.listings = True
    for source, count in (("survey/", 2), ("survey/*.parquet", 1)):
        assert opened(f"{web.url}/{source}").data[:, 0, 0].values.tolist() == [0, 1][:count]


def pointing(folder, uri, **changes):
    return save(
        folder / "d.parquet", [entry(0, noise(2, 3), **({"data": None, "data_uri": str(uri)} | changes))]
    )


def test_uris(tmp_path, web, s3):
    (inside := tmp_path / "deposit/media/a b.bin").parent.mkdir(parents=True)
    inside.write_bytes(noise(2, 3).tobytes())
    s3.fs.pipe(f"{s3.bucket}/a.bin", inside.read_bytes())
    for uri in ("../media/a b.bin", inside, inside.as_uri(), f"{web.url}/deposit/media/a%20b.bin"):
        pointing(tmp_path / "deposit/rows", uri)
        ds = opened(tmp_path / "deposit")
        assert not web.log
        assert_array_equal(ds.data[0], noise(2, 3))
    for uri in ("a.bin", f"{s3.bucket}/a.bin"):
        s3.fs.put_file(pointing(tmp_path / "up", uri), f"{s3.bucket}/d.parquet")
        assert_array_equal(opened(s3.bucket, storage_options=s3.options).data[0], noise(2, 3))
    pointing(tmp_path / "cell", "absent.bin", data=noise(2, 3).tobytes())
    assert_array_equal(opened(tmp_path / "cell", allow_uris=False).data[0], noise(2, 3))


def test_forbidden_uris(tmp_path, web):
    (outside := tmp_path / "deposit-not/a.bin").parent.mkdir()
    outside.write_bytes(noise(2, 3).tobytes())
    (folder := tmp_path / "deposit").mkdir()
    (folder / "link.bin").symlink_to(outside)
    url = f"{web.url}/deposit-not/a.bin"
    refused = [
        (uri, None)
        for uri in (
            "../deposit-not/a.bin",
            outside,
            outside.as_uri(),
            "link.bin",
            "memory://a",
            f"simplecache::{url}",
        )
    ]
    refused += [
        (url, False),
        (url, [web.url[:-1]]),
        (outside, [str(folder)]),
        (f"{web.url}/ok/../deposit-not/a.bin", [f"{web.url}/ok/"]),
    ]
    for uri, allowed in refused:
        with pytest.raises(cx.CrabError, match=r"d\.parquet: entry.*not followed"):
            opened(pointing(folder, uri), allow_uris=allowed).load()
    assert not web.log
    for uri, prefix in ((outside, outside.parent), (url, web.url)):
        assert_array_equal(opened(pointing(folder, uri), allow_uris=[prefix]).data[0], noise(2, 3))


def test_options_stay_with_their_store(tmp_path, web):
    (tmp_path / "a.bin").write_bytes(noise(2, 3).tobytes())
    options = {"storage_options": {"headers": {"X-Key": "hush"}}}
    with servers.Web(tmp_path) as other:
        pointing(tmp_path, f"{other.url}/a.bin")
        assert_array_equal(opened(f"{web.url}/d.parquet", **options).data[0], noise(2, 3))
        web.redirect = other.url
        assert_array_equal(opened(f"{web.url}/d.parquet", **options).data[0], noise(2, 3))
    assert all("X-Key" in headers for headers in web.log)
    assert other.log
    assert not any("X-Key" in headers for headers in other.log)


def test_a_task_carries_only_its_own_slice(tmp_path):
    sizes = []
    for count in (300, 3000):
        save(tmp_path / "d.parquet", [entry(i, noise(2, 2)) for i in range(count)])
        save(tmp_path / "a.parquet", [note(i, (0, 1), (2,)) for i in range(count)])
        ds = opened(tmp_path).chunk(entry=100)
        sizes.append(
            [max(len(pickle.dumps(task)) for task in dict(ds[name].data.dask).values()) for name in ds]
        )
    assert (np.array(sizes[1]) < 1.1 * np.array(sizes[0])).all()


def test_a_task_carries_only_the_regions_of_its_frames(tmp_path):
    sizes = []
    for count in (600, 6000):
        save(tmp_path / "d.parquet", [entry(0, noise(count, 2), ["temporal 1 s", "spatial 1 m"])])
        save(tmp_path / "a.parquet", [note(0, (i, i + 1, 0, 1), (count, 2)) for i in range(count)])
        ds = opened(tmp_path, udt=udt(0)).chunk(time=100)
        masks = [ds.mask.data, ds.crab.mask().data]
        sizes.append([max(len(pickle.dumps(task)) for task in dict(mask.dask).values()) for mask in masks])
        for mask in pickle.loads(pickle.dumps(masks)):
            assert mask.sum(axis=0).compute().tolist() == [count, 0]
    assert (np.array(sizes[1]) < 1.1 * np.array(sizes[0])).all()


def die_once(block, marker):
    if not os.path.exists(marker):
        open(marker, "w").close()
        os._exit(1)
    return block


def test_a_killed_worker_and_a_deposit_of_five_times_the_memory(tmp_path, s3):
    frame = np.full((2048, 4096), 3, np.uint8)
    (tmp_path / "a.bin").write_bytes(frame.tobytes())
    row = entry(0, frame, data=None, data_uri="a.bin")
    save(tmp_path / "d.parquet", [row | {"udt": udt(i), "udt_bin": None} for i in range(300)])
    images = ragged(tmp_path / "small")
    s3.fs.put_file(tmp_path / "small/data.parquet", f"{s3.bucket}/d.parquet")
    options = {
        "n_workers": 1,
        "threads_per_worker": 1,
        "memory_limit": "500MB",
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with Client(**options) as client:
        assert opened(tmp_path / "d.parquet", chunks={}).data.max().compute() == 3
        assert client.submit(option, "cache_bytes").result() == 25_000_000
        data = opened(s3.bucket, storage_options=s3.options).data.chunk(entry=1).data
        assert_array_equal(
            data.map_blocks(die_once, str(tmp_path / "died"), meta=data._meta).compute(), padded(images)
        )
    assert (tmp_path / "died").exists()


def frame_of(data, number):
    return int(frame_numbers(data[number]))


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("method", ["fork", "spawn"])
@pytest.mark.parametrize("codec", [None, open_ffmpeg_video])
def test_reads_after_fork_and_spawn(method, codec, tmp_path, s3, monkeypatch):
    if codec:
        monkeypatch.setitem(registry.registered, "video/mp4", codec)
    numbered_video(tmp_path / "a.mp4", 200, "-g", 10)
    cx.write(f"{s3.bucket}/d.parquet", cx.Entry(udt(0), tmp_path / "a.mp4"), storage_options=s3.options)
    with opened(s3.bucket, udt=udt(0), storage_options=s3.options) as ds:
        assert frame_of(ds.data, 3) == 3
        # As in a PyTorch loader, a forked child uses the very objects that it inherited.
        child = multiprocessing.get_context(method).Process(target=exit_with_frame, args=(ds.data, 77))
        child.start()
        child.join(60)
        assert (child.exitcode, frame_of(ds.data, 4)) == (77, 4)


def exit_with_frame(data, number):
    sys.exit(frame_of(data, number))


def test_many_opens_leave_nothing(tmp_path):
    ragged(tmp_path, 2)
    # In a process of its own, since this one's servers and clusters open sockets as they please.
    code = """
import gc, sys, psutil, xarray
for count in (50, 400):
    for _ in range(count):
        with xarray.open_dataset(sys.argv[1], engine="crab") as ds:
            assert ds.data[0].values.any()
    gc.collect()
    print(psutil.Process().num_fds(), sys.getallocatedblocks())"""
    descriptors, blocks, later_descriptors, later_blocks = map(int, python(code, tmp_path).split())
    assert later_descriptors == descriptors
    assert later_blocks - blocks < 4000
