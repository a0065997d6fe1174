"""What web servers may legally answer, and how long we keep asking."""

import gzip
import itertools
import pickle
import re
from contextlib import ExitStack

import numpy as np
import pytest
from helpers import entry, noise, note, opened, save
from numpy.testing import assert_array_equal
from servers import Scripted

import crab_xarray as cx
from crab_xarray.storage import retries
from crab_xarray.storage.cache import SPOOLS
from crab_xarray.storage.sources import Location

CONTENT = noise(5000).tobytes()


@pytest.fixture
def serve():
    with ExitStack() as stack:
        yield lambda answer: stack.enter_context(Scripted(answer)).url


@pytest.fixture
def pauses(monkeypatch):
    """The pauses that were taken, on a clock that only they move."""
    taken = []
    monkeypatch.setattr(retries, "sleep", taken.append)
    monkeypatch.setattr(retries, "monotonic", lambda: sum(taken))
    return taken


def ranged(request, content=CONTENT, most=10**9, align=1, total=None, **headers):
    headers = {"ETag": '"one"', **headers}
    if not (span := re.fullmatch(r"bytes=(\d+)-(\d+)", request.headers.get("Range", ""))):
        return 200, content, headers
    start = int(span[1]) // align * align
    body = content[start : int(span[2]) + 1][:most]
    span = f"bytes {start}-{start + len(body) - 1}/{total or len(content)}"
    return 206, body, {"Content-Range": span, **headers}


TAGS, SECONDS, TURNS = itertools.cycle(['W/"a"', '"a"']), itertools.count(), itertools.count()
REPLIES = {
    "short": lambda r: ranged(r, most=700),
    "aligned": lambda r: ranged(r, align=512),
    "no length": lambda r: ranged(r, total="*"),
    "no length or HEAD": lambda r: (405, b"", {}) if r.command == "HEAD" else ranged(r, total="*"),
    "gzip": lambda r: ranged(r, gzip.compress(CONTENT, mtime=0), **{"Content-Encoding": "gzip"}),
    "weak tag": lambda r: ranged(r, ETag=next(TAGS)),
    "always modified": lambda r: (200, CONTENT, {"Last-Modified": str(next(SECONDS))}),
    "some ranges": lambda r: (200, CONTENT, {}) if next(TURNS) % 2 else ranged(r),
}


@pytest.mark.parametrize("kind", REPLIES)
def test_legal_replies(kind, serve):
    file = Location.of(serve(REPLIES[kind]) + "/a.bin?token=x/").file()
    SPOOLS.drop(lambda key: True)  # as on a worker
    for copy in (file, pickle.loads(pickle.dumps(file))):
        assert copy.size == len(CONTENT)
        assert copy.read(1000, 4321) == CONTENT[1000:4321]


@pytest.mark.parametrize(
    "later",
    [
        lambda r: ranged(r, ETag='W/"two"'),
        lambda r: ranged(r, CONTENT + b"more"),
        lambda r: (200, CONTENT[:-1], {}),
        lambda r: (206, CONTENT[:10], {"Content-Range": "bytes 0-9/5000"}),
        lambda r: (206, CONTENT[:10], {"Content-Range": "bytes 100-199/5000"}),
        lambda r: (206, CONTENT[:100], {}),
    ],
)
def test_other_bytes_are_an_error(later, serve, pauses):
    answers = [ranged]
    file = Location.of(serve(lambda r: answers[-1](r)) + "/a.bin").file()
    answers.append(later)
    with pytest.raises(cx.CrabError, match=r"a\.bin"):
        file.read(100, 200)


def test_a_file_without_ranges_is_known_by_its_content(serve):
    contents = [b"first"]
    file = Location.of(serve(lambda r: (200, contents[-1], {})) + "/a.bin").file()
    contents.append(b"other")
    SPOOLS.drop(lambda key: True)
    with pytest.raises(cx.CrabError, match="replaced"):
        file.read(0, 5)


def test_signatures_and_passwords_survive_redirects(serve):
    signed = "/k%3Dv%2B.bin?sig=a%2Fb%3D"
    far = serve(
        lambda r: ranged(r) if (r.path, r.headers["Authorization"]) == (signed, None) else (403, b"", {})
    )

    def front(request):
        if not request.headers["Authorization"]:
            return 401, b"", {}
        return 302, b"", {"Location": far + signed if request.path == "/b" else f"{near}/b"}

    near = serve(front)
    assert Location.of(near.replace("://", "://me:hush@") + "/a").read() == CONTENT
    assert Location.of(far + signed).read() == CONTENT


@pytest.mark.parametrize(
    "headers",
    [
        {"Retry-After": "7"},
        {"Retry-After": "Mon, 01 Jan 2024 00:00:07 GMT", "Date": "Mon, 01 Jan 2024 00:00:00 GMT"},
    ],
)
def test_retry_after_is_obeyed(headers, serve, pauses):
    url = serve(lambda r: (429, b"", headers) if len(pauses) < 6 else ranged(r))
    assert Location.of(url + "/a.bin").read() == CONTENT
    assert pauses == [7] * 6


@pytest.mark.parametrize(
    ("status", "headers", "options", "waited"),
    [
        (429, {}, {}, 60),
        (503, {}, {"retry_seconds": 200}, 200),
        (503, {}, {"retry_seconds": 0}, 0),
        (429, {"Retry-After": "3600"}, {}, 0),
        (500, {}, {}, 0.75),
        (403, {}, {}, 0),
    ],
)
def test_giving_up(status, headers, options, waited, serve, pauses):
    url = serve(lambda r: (status, b"", headers))
    with cx.set_options(**options), pytest.raises(cx.CrabError, match=rf"a\.bin: .*HTTP {status}") as caught:
        Location.of(url + "/a.bin?token=hush").read()
    assert sum(pauses) == pytest.approx(waited)
    assert "hush" not in str(caught.value)


def test_a_throttled_read_on_s3_outlasts_the_client(s3, pauses):
    s3.fs.pipe(f"{s3.bucket}/a.bin", CONTENT)
    options = s3.options | {"config_kwargs": {"retries": {"max_attempts": 0}}}
    file = Location.of(f"{s3.bucket}/a.bin", options).file()
    s3.failures = 8
    assert file.read(5, 50) == CONTENT[5:50]
    assert len(pauses) == 8


def page(*links):
    return 200, "".join(f'<a href="{link}">x</a>' for link in links).encode(), {"Content-Type": "text/html"}


def test_a_listing_never_leads_above_its_folder(serve):
    asked = []
    above = [
        "../",
        "../../",
        "/",
        "/top/",
        "/top/dd/x",
        "%2e%2e/x",
        "a/../../x",
        "..%2Fx",
        "//127.0.0.1:1/top/d/x",
    ]

    def answer(request):
        asked.append(request.path)
        if request.path == "/top/d/":
            return page(*above, "./", "?C=N", "#top", "./a&amp;b", "/top/d/c%20d", "c d", f"{url}/top/d/e/")
        return page("../", "../a&amp;b", "./f.x")

    url = serve(answer)
    assert [path.removeprefix(f"{url}/top/d/") for path in Location.of(f"{url}/top/d/").walk()] == [
        "a&b",
        "c d",
        "e/f.x",
    ]
    assert set(asked) == {"/top/d/", "/top/d/a&b", "/top/d/c%20d", "/top/d/e/"}


@pytest.mark.parametrize("source", ["/d/", "/d/*/*.parquet", "/d/**/*.parquet"])
def test_a_folder_that_fails_to_list_is_an_error(source, serve, tmp_path, pauses):
    save(tmp_path / "d/raw/d.parquet", [entry(0, noise(2, 2))])
    save(tmp_path / "d/raw/a.parquet", [note(0, (0, 2, 0, 2), (2, 2), label="wrong")])
    save(tmp_path / "d/review/a.parquet", [note(0, (0, 2, 0, 2), (2, 2), 5, label="right")])
    faults = [None]

    def answer(request):
        path = tmp_path / request.path.lstrip("/")
        if request.path == "/d/review/" and faults[-1]:
            return faults[-1]
        if path.is_file():
            return ranged(request, path.read_bytes())
        return page(*(item.name + "/" * item.is_dir() for item in path.iterdir()))

    url = serve(answer) + source
    assert list(cx.open_deposit(url).regions["label"]) == ["right"]
    for fault in [
        *((status, b"", {}) for status in (403, 404, 503)),
        (302, b"", {"Location": "/"}),
        (200, b"{}", {"Content-Type": "application/json"}),
    ]:
        faults.append(fault)
        with pytest.raises(cx.CrabError, match="/d/review/"):
            cx.open_deposit(url)


def test_a_folder_that_is_linked_without_its_slash(serve):
    replies = {"/d/": page("e", "g"), "/d/e": (301, b"", {"Location": "e/"}), "/d/e/": page("f.bin")}
    url = serve(lambda r: replies.get(r.path) or ranged(r))
    assert list(Location.of(f"{url}/d/").walk()) == [f"{url}/d/e/f.bin", f"{url}/d/g"]


def test_an_endless_tree_is_an_error(serve):
    with pytest.raises(cx.CrabError, match="nested more than"):
        cx.open_deposit(serve(lambda r: page("again/")) + "/d/")


def test_media_beside_a_file_in_a_folder_with_a_space(tmp_path, web):
    save(tmp_path / "a b/d.parquet", [entry(0, np.eye(2), data=None, data_uri="é.bin")])
    (tmp_path / "a b/é.bin").write_bytes(np.eye(2).tobytes())
    assert_array_equal(opened(f"{web.url}/a%20b/d.parquet").data[0], np.eye(2))
