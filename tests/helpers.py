"""Files written straight from the format's rules, without the code under test."""

import hashlib
import json
import subprocess
import sys
import uuid

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import xarray as xr
from hypothesis import strategies as st

T0 = 1_700_000_000
YX = ["spatial 0.5 m", "spatial 0.25 m"]
VIDEO = ["temporal 0.04 s", "angular", "angular", "chromatic"]
NULL = bytes(16)
TYPES = {
    **dict.fromkeys(("udt", "data_uri", "annotator", "annotation_software", "mime_type"), pa.string()),
    **dict.fromkeys(("udt_bin", "data", "sha256", "uuid", "discard_in_favour"), pa.binary()),
    **dict.fromkeys(("extents", "origin_extents"), pa.list_(pa.uint64())),
    **dict.fromkeys(("bit_depth", "last_modified"), pa.uint64()),
}


def udt(element, sample=0):
    return f"udt1__acme__cam__SN1__{T0 + sample}__{element}"


def binary(text):
    _, vendor, device, serial, seconds, *element = text.split("__")
    digests = [
        hashlib.sha256(part.encode()).digest() for part in (f"{vendor}__{device}", serial.lower(), *element)
    ]
    head = digests[0][:6] + digests[1][:8] + int(seconds).to_bytes(6, "big")
    return b"\x03" + head + digests[2][:8] if element else b"\x02" + head


def entry(name, array, types=None, **changes):
    """A data row for an array, or for a blob if ``data`` and ``mime_type`` are given too."""
    name, array = name if str(name).startswith("udt1") else udt(name), np.asarray(array)
    cell = changes.get("data") or array.tobytes()
    row = {
        "udt": name,
        "udt_bin": binary(name),
        "data": cell,
        "data_uri": None,
        "sha256": hashlib.sha256(cell).digest(),
        "mime_type": "application/octet-stream",
        "numerical_format": array.dtype.name,
        "domain_types": json.dumps(YX if types is None else types),
        "bit_depth": array.itemsize * 8,
        "last_modified": int(name.split("__")[4]),
        "extents": list(array.shape),
    }
    return row | changes


def media(name, blob, mime_type, extents, dtype, types, **changes):
    return entry(
        name, np.broadcast_to(np.zeros((), dtype), extents), types, data=blob, mime_type=mime_type, **changes
    )


def note(name, box, origin, time=0, id=None, to=None, by=None, software="urn:test", discard=(), **fields):
    """An annotation row."""
    name = name if str(name).startswith("udt1") else udt(name)
    row = {
        "udt": name,
        "udt_bin": binary(name),
        "uuid": uuid.uuid4().bytes if id is None else ident(id),
        "sha256": None,
        "last_modified": T0 + time,
        "extents": list(box),
        "origin_extents": list(origin),
        "annotator": by,
        "annotation_software": software,
        "discard_in_favour": ident(to) if isinstance(to, int) else to,
    }
    return row | {f"field_{k}": v for k, v in fields.items()} | {f"discard_field_{k}": True for k in discard}


def ident(number):
    return hashlib.md5(str(number).encode()).digest()


def save(path, rows, footer=None, types=None, **options):
    """Write rows; ``footer=False`` leaves the CRAB keys out, and a dict changes them."""
    names = dict.fromkeys(name for row in rows for name in row)
    kinds = TYPES | (types or {})
    table = pa.table({name: pa.array([row.get(name) for row in rows], kinds.get(name)) for name in names})
    if footer is not False:
        kind, key = ("ANNOTATION", "references") if "uuid" in names else ("DATA", "contains")
        samples = {b"\x02" + row["udt_bin"][1:21] for row in rows if isinstance(row.get("udt_bin"), bytes)}
        keys = {"data_type": f"CRAB_{kind}_V1", f"{key}_udts": b"".join(sorted(samples))}
        table = table.replace_schema_metadata(keys | (footer or {}))
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(table, path, **options)
    return path


def noise(*shape, seed=0, dtype=np.uint8):
    return np.random.default_rng(seed).integers(1, 120, shape).astype(dtype)


def ragged(folder, count=6):
    """Write images of different sizes, each with a whole region and a box; give the images."""
    images = [noise(4 + i % 4, 9 - i % 5, seed=i) for i in range(count)]
    save(folder / "data.parquet", [entry(i, image) for i, image in enumerate(images)])
    wholes = [
        note(i, (0, a.shape[0], 0, a.shape[1]), a.shape, i, i, label="ab"[i % 2], n=i)
        for i, a in enumerate(images)
    ]
    boxes = [note(i, (1, 3, 2, 5), a.shape, 100 + i, 100 + i, part="eye") for i, a in enumerate(images)]
    save(folder / "log.parquet", wholes + boxes)
    return images


def padded(images, fill=np.nan):
    out = np.full((len(images), *np.max([image.shape for image in images], axis=0)), fill, float)
    for place, image in zip(out, images, strict=True):
        place[tuple(map(slice, image.shape))] = image
    return out


def opened(source, **options):
    return xr.open_dataset(source, engine="crab", **options)


def indexers(size, scalars=True):
    position = st.integers(-size, size - 1)
    end = st.none() | st.integers(-size - 1, size + 1)
    slices = st.builds(slice, end, end, st.sampled_from([None, 1, 2, 3, 7, -1, -2]))
    lists = st.lists(position, min_size=1, max_size=6)
    return st.one_of(st.just(slice(None)), slices, lists, *([position] if scalars else []))


def selections(sizes, scalars=True):
    return st.fixed_dictionaries({dim: indexers(size, scalars) for dim, size in sizes.items()})


def ffmpeg(*arguments, feed=None):
    import imageio_ffmpeg

    command = [imageio_ffmpeg.get_ffmpeg_exe(), "-v", "error", "-y", *map(str, arguments)]
    return subprocess.run(command, input=feed, capture_output=True, check=True).stdout


def numbered_video(path, count, *options):
    """Encode frames of 32 by 64 that spell their own number in eight stripes."""
    bits = np.arange(count)[:, None] >> np.arange(8) & 1
    frames = np.broadcast_to((bits * 200 + 20).repeat(8, 1)[:, None], (count, 32, 64)).astype(np.uint8)
    source = ["-f", "rawvideo", "-pix_fmt", "gray", "-s", "64x32", "-r", 25, "-i", "-"]
    ffmpeg(*source, "-pix_fmt", "yuv420p", *options, path, feed=frames.tobytes())
    return path.read_bytes()


def frame_numbers(frames):
    return (np.asarray(frames)[..., 16, 4::8, 0] > 120) @ (1 << np.arange(8))


def python(code, *arguments, **options):
    result = subprocess.run(
        [sys.executable, "-c", code, *map(str, arguments)], capture_output=True, text=True, **options
    )
    assert result.returncode == 0, result.stderr
    return result.stdout.strip()


# ru_maxrss would count the parent's memory too.
PEAK = "def peak(): return int(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]) // 1024\n"
