"""Partitions against the whole deposit."""

import json
import pickle
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from click.testing import CliRunner
from helpers import NULL, T0, binary, entry, noise, note, save, udt
from hypothesis import given, settings
from hypothesis import strategies as st
from servers import total

import crab_xarray as cx
from crab_xarray.cli.main import main
from crab_xarray.deposit import access, planning, spans
from crab_xarray.deposit.sweep import silent

SAMPLES = 6
names = st.tuples(st.integers(0, 1), st.integers(0, SAMPLES - 1))


@st.composite
def spellings(draw):
    """Both forms of a UDT, as writers get them right and wrong."""
    text = udt(*draw(names))
    right = binary(text)
    odd = [
        {"udt_bin": right[:1] + bytes(14) + right[15:]},
        {"udt_bin": binary(udt(*draw(names)))},
        {"udt": cx.short_udt(right)},
        {"udt_bin": None},
        {"udt": "no UDT"},
        {"udt": None, "udt_bin": None},
    ]
    return text, draw(st.sampled_from([{}] * 24 + odd))


@st.composite
def data_rows(draw):
    text, changes = draw(spellings())
    image = noise(*draw(st.sampled_from([(4, 4), (2, 2)])), seed=draw(st.integers(0, 1)))
    odd = [{"sha256": bytes(32)}, {"extents": None}, {"last_modified": T0 + 3}, {"numerical_format": "int8"}]
    return entry(text, image) | changes | draw(st.sampled_from([{}] * 8 + odd))


@st.composite
def log_rows(draw):
    text, changes = draw(spellings())
    box = draw(st.sampled_from([(0, 4, 0, 4)] * 4 + [(0, 2, 0, 2)] * 3 + [(3, 1, 0, 2)]))
    to = draw(st.sampled_from([None] * 12 + [NULL, 0, 1, 2, 3]))
    by = draw(st.sampled_from([None, "a@example.org", "nobody"]))
    fields = draw(
        st.fixed_dictionaries({}, optional={"label": st.sampled_from("abc"), "n": st.integers(0, 2)})
    )
    return (
        note(text, box, (4, 4), draw(st.integers(0, 3)), draw(st.integers(0, 12)), to, by, **fields) | changes
    )


def files(rows, most):
    options = {
        "row_group_size": st.sampled_from([1, 3, 100]),
        "write_statistics": st.sampled_from([True, True, False]),
        "footer": st.sampled_from([None, False, {"contains_udts": b"", "references_udts": binary(udt(0))}]),
        "in_order": st.booleans(),
        "types": st.sampled_from([None, {"field_n": pa.float64()}, {"field_n": pa.decimal128(3)}]),
    }
    one = st.tuples(st.lists(rows, min_size=2, max_size=most), st.fixed_dictionaries(options))
    return st.lists(one, min_size=1, max_size=2)


def write(folder, stored):
    for number, (rows, options) in enumerate(stored):
        options = dict(options)
        if options.pop("in_order"):
            rows = sorted(rows, key=lambda row: row["udt"] or "")
        save(folder / f"{number}.parquet", rows + rows[:1], **options)


def records(*frames):
    """Give rows as text, since a column's dtype follows which values are missing."""
    rows = [row for frame in frames for row in frame.astype(object).to_dict("records")]
    return [repr({key: value for key, value in row.items() if not pd.isna(value)}) for row in rows]


SELECTIONS = [
    {},
    {},
    {"where": {"label": ["a", "b"]}},
    {"sample": [udt(0, 1), udt(0, 4)]},
    {"collected": (T0 + 1, T0 + 4)},
]


@settings(max_examples=settings.default.max_examples // 4)
@given(
    files(data_rows(), 7), files(log_rows(), 9), st.sampled_from(SELECTIONS), st.sampled_from([None, T0 + 2])
)
def test_partitions_equal_the_whole(data, logs, selection, as_of):
    with (
        tempfile.TemporaryDirectory() as folder,
        warnings.catch_warnings(),
        pytest.MonkeyPatch.context() as patch,
    ):
        warnings.simplefilter("ignore", cx.CrabWarning)
        write(Path(folder), [*data, *logs])
        save(Path(folder) / "a.parquet", [note(0, (0, 4, 0, 4), (4, 4), id=99, label="a")])
        loaded = cx.open_deposit(folder, as_of=as_of)
        loaded.entries  # noqa: B018  (so that the selection is applied to every row)
        whole, dep = loaded.select(**selection), cx.open_deposit(folder, as_of=as_of).select(**selection)
        patch.setattr(planning, "MAX_ROWS", 3)
        parts = [pickle.loads(pickle.dumps(part)) for part in dep.partitions()]
        for frame_of in (lambda d: d.entries, lambda d: d.regions, cx.Deposit.history):
            assert sorted(records(*map(frame_of, parts))) == sorted(records(frame_of(whole)))
        if not selection:
            assert sorted(records(*(part.verify() for part in parts))) == sorted(records(whole.verify()))
            assert records(dep.verify()) == records(whole.verify())
        if "sample" not in selection:  # which may trust a footer's list
            assert (len(dep), access.describe(dep)) == (len(whole), access.describe(whole))
            listed = access.history(dep, records, None, silent, {}, by_entry=False)
            assert list(listed[1]) == records(whole.history())
            assert list(access.regions(dep, records, 5, silent)[1]) == records(whole.regions[:5])
            columns = ["udt", "uuid", "collected", "entry_label"]
            lazy = dep.table(columns, lazy=True).compute(scheduler="sync")
            assert sorted(records(lazy)) == sorted(records(whole.table(columns)))
        if "collected" in selection:
            assert sorted(records(dep.regions)) == sorted(records(whole.regions))


def survey(folder, samples=8, each=5, shuffled=False, **options):
    """Write a file of images for each sample, latest first, and their labels."""
    notes = []
    for sample in range(samples):
        rows = [entry(udt(i, sample), np.full((2, 3), sample + i, np.uint8)) for i in range(each)]
        save(folder / f"data-{99 - sample}.parquet", rows)
        own = [note(udt(i, sample), (0, 2, 0, 3), (2, 3), i, label="ab"[i % 2]) for i in range(each)]
        notes += own
        if not shuffled:
            save(folder / f"log-{99 - sample}.parquet", own)
    if shuffled:
        save(folder / "log.parquet", list(np.random.default_rng(0).permutation(notes)), **options)
    return folder


def samples_of(parts):
    return [sorted({int(name.split("__")[4]) - T0 for name in part.entries.udt}) for part in parts]


def test_planning_reads_only_footers(tmp_path, reads):
    dep = cx.open_deposit(f"counted://{survey(tmp_path)}")
    reads.clear()
    parts = dep.partitions(max_rows=30)
    assert not reads
    assert samples_of(parts) == [[0, 1, 2], [3, 4, 5], [6, 7]]
    assert samples_of(parts[1].partitions(max_rows=1)) == [[3], [4], [5]]
    assert samples_of(dep.partitions()) == [list(range(8))]


@pytest.mark.parametrize("max_rows", [0, -1, 2.5, "9", True])
def test_a_bad_size_is_refused(max_rows, demo):
    with pytest.raises(cx.CrabError, match="max_rows must be a whole number"):
        cx.open_deposit(demo).partitions(max_rows=max_rows)


def test_only_a_move_to_another_sample_links_them(tmp_path):
    box = (0, 1, 0, 1), (2, 3)
    moves = [
        note(udt(0, 1), *box, 9, 1, to=2, tag="moved"),
        note(udt(0, 3), (0, 2, 0, 3), (2, 3), 9, 3, to=4),
    ]
    save(survey(tmp_path, 6) / "moves.parquet", moves)
    save(tmp_path / "to.parquet", [note(udt(0, s), *box, 8, id) for s, id in [(4, 2), (3, 4), (5, 4)]])
    parts = cx.open_deposit(tmp_path).partitions(max_rows=1)
    assert samples_of(parts) == [[0], [1, 4], [2], [3], [5]]
    assert parts[1].regions.dropna(subset="tag").udt.tolist() == [udt(0, 4)]


def test_seconds_that_disagree_inside_a_row_group_link_their_samples(tmp_path):
    rows = [entry(udt(0, sample), noise(2, 2)) for sample in range(5)]
    rows[1]["udt_bin"] = binary(udt(1, 3))
    save(tmp_path / "data.parquet", rows)
    save(tmp_path / "log.parquet", [note(udt(0, 1), (0, 2, 0, 2), (2, 2))])
    parts = cx.open_deposit(tmp_path).partitions(max_rows=1)
    assert samples_of(parts) == [[0], [1, 3], [2], [4]]
    assert parts[1].regions.has_data.tolist() == [True]


@given(
    st.lists(
        st.sampled_from(
            [None, "x", udt("é"), udt(3, 1), udt(1)[:-3], cx.short_udt(udt(1, 2)), "udt1__a__b__c__7__1"]
        )
    )
)
def test_seconds_of_text(texts):
    expected = {
        None: 2**48,
        "x": 2**48,
        udt(3, 1): T0 + 1,
        cx.short_udt(udt(1, 2)): T0 + 2,
        "udt1__a__b__c__7__1": 7,
    }
    assert spans.text_seconds(pa.array(texts, pa.string())).tolist() == [
        expected.get(text, T0) for text in texts
    ]


@pytest.mark.parametrize("options", [{"row_group_size": 300}, {"footer": False, "write_statistics": False}])
def test_a_shuffled_log_is_not_read_for_each_partition(options, tmp_path, reads):
    dep = cx.open_deposit(f"counted://{survey(tmp_path, 10, 100, True, **options)}")
    for part in dep.partitions(max_rows=200):
        blob = pickle.dumps(part)
        assert len(blob) < 2000
        with pickle.loads(blob) as part:
            assert part.regions.label.value_counts().to_dict() == {"a": 50, "b": 50}
    footers = 10 * len(dep._source.files[-1].footer.raw)
    size = (tmp_path / "log.parquet").stat().st_size
    assert total([read for read in reads if read[0] == "log.parquet"]) - footers < 2 * size


def test_a_shuffled_data_file_gives_each_partition_its_own_cells(tmp_path):
    places = (
        np.random.default_rng(0).permutation([(i, sample) for i in range(4) for sample in range(5)]).tolist()
    )
    images = {udt(i, sample): noise(1 + i, 1 + sample) for i, sample in places}
    save(
        tmp_path / "data.parquet",
        [entry(*item) for item in images.items()],
        compression="none",
        use_dictionary=False,
    )
    for sample, part in enumerate(cx.open_deposit(tmp_path).partitions(max_rows=4)):
        own = [udt(i, sample) for i in range(4)]
        assert len(part) == 4
        assert [image.tolist() for image in part.read(own)] == [images[name].tolist() for name in own]
        with pytest.raises(KeyError, match="unknown UDT"):
            part.read(udt(0, (sample + 1) % 5))


def test_selections_carry_over(tmp_path):
    dep = cx.open_deposit(survey(tmp_path))
    chosen = dep.select(udt=[udt(3, 6), udt(0, 6), binary(udt(1, 2)), udt(2, 2)], where={"label": "b"})
    assert [part.entries.udt.tolist() for part in chosen.partitions(max_rows=10)] == [
        [udt(1, 2)],
        [udt(3, 6)],
    ]
    assert samples_of(dep.select(sample=udt(0, 5)).partitions()) == [[5]]
    nothing = dep.select(collected=(0, 1))
    assert not nothing.partitions()
    assert nothing.map_partitions(lambda part: part.regions).compute().columns[-1] == "label"


def test_a_range_of_times_skips_logs_too(tmp_path, reads):
    two_instruments = [note(name, (0, 1), (2,)) for name in (udt(0, 7), f"udt1__a__b__c__{T0}__0")]
    save(tmp_path / "two.parquet", two_instruments)
    dep = cx.open_deposit(f"counted://{survey(tmp_path)}")
    reads.clear()
    assert len(dep.select(collected=(T0 + 2, T0 + 4)).regions) == 10
    assert {name for name, _, _ in reads} == {
        f"{kind}-{n}.parquet" for kind in ("data", "log") for n in (96, 97)
    }


def test_map_partitions(tmp_path):
    def means(part):
        values = part.to_dataset().data.mean(["y", "x"])
        return pd.DataFrame({"mean": values.values, "stop": part.regions.stop})

    found = cx.open_deposit(survey(tmp_path, 4, 2)).map_partitions(means, max_rows=8)
    assert found.npartitions == 2
    assert found.compute().to_dict("list") == {"mean": [1, 2, 0, 1, 3, 4, 2, 3], "stop": [(2, 3)] * 8}
    with pytest.raises(TypeError, match="DataFrame or a Series, not int"):
        cx.open_deposit(tmp_path).map_partitions(len)


COMMANDS = [
    "info",
    "regions",
    "regions --json --where label=a",
    "history --limit 9",
    "history --json",
    "verify",
]


@pytest.mark.parametrize("command", COMMANDS)
def test_commands_print_the_same_without_loading_the_whole(command, tmp_path, monkeypatch):
    survey(tmp_path, 4, 3, shuffled=True)
    lost = [note(udt(i, i), (0, 1, i, 1), (2, 3), by="nobody", n=i) for i in (0, 1, 2, 9)]
    save(tmp_path / "more.parquet", [*lost, note(udt(7, 0), (0, 1), (2,))])
    arguments = [*command.split(), str(tmp_path)]

    def run():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = CliRunner().invoke(main, arguments, catch_exceptions=False)
        return result.exit_code, result.output, [str(warning.message) for warning in caught]

    whole = run()
    monkeypatch.setattr(planning, "MAX_ROWS", 8)
    monkeypatch.setattr(cx.Deposit, "_view", None)
    assert run() == whole
    assert "--json" not in command or len(json.loads(whole[1][whole[1].index("[\n") :])) > 5


def test_a_summary_keeps_derived_renditions_apart_in_every_partition(tmp_path, monkeypatch):
    cx.open_deposit(survey(tmp_path, 3, 2)).transform(lambda image: image + 1, tmp_path, raw=True)
    save(tmp_path / "small.parquet", [entry(udt(0, 1), noise(1, 1))])
    monkeypatch.setattr(planning, "MAX_ROWS", 4)
    found = {
        group["name"]: group["entries"] for group in access.describe(cx.open_deposit(tmp_path))["groups"]
    }
    assert found == {"y_x_uint8": 6, "y_x_uint8_2": 1, "y_x_uint8_3": 6}


@pytest.mark.parametrize("options", [{}, {"ragged": True}, {"chunks": {}}])
def test_a_group_that_a_partition_lacks_opens_empty(options, tmp_path):
    save(survey(tmp_path, 2, 2) / "sound.parquet", [entry(udt(0, 2), noise(5), ["temporal 1 s"])])
    save(tmp_path / "lost.parquet", [note(udt(0, 3), (0, 1), (2,), label="b")])
    save(tmp_path / "other.parquet", [note(udt(0, 0), (0, 2, 0, 3), (2, 3), 9, label="c")])

    def means(dep):
        return dep.to_dataset(group="y_x_uint8", **options).data.mean(["y", "x"]).values.tolist()

    dep = cx.open_deposit(tmp_path)
    parts = pickle.loads(pickle.dumps(list(dep.partitions(max_rows=1))))
    assert list(map(means, parts)) == [[0, 1], [1, 2], [], []]
    assert list(map(means, dep.select(where={"label": "c"}).partitions(max_rows=1))) == [[0], [], [], []]
    assert means(dep.select(collected=(0, 1))) == []
    assert parts[3].to_dataset(**options).data.dims == ("entry", "y", "x")
    for lacking, name in (parts[2], "y_x_uint16"), (dep.select(sample=udt(0, 2)), "y_x_uint8"):
        with pytest.raises(KeyError, match="no group is named"):
            lacking.to_dataset(group=name)


def test_a_group_name_that_means_other_entries_in_a_partition_warns(tmp_path):
    save(survey(tmp_path, 1, 1) / "rov.parquet", [entry(udt(0, 1), noise(2, 2), ["angular"] * 2)])
    first, second = cx.open_deposit(tmp_path).partitions(max_rows=1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        first.to_dataset(group="y_x_uint8")
        second.to_dataset()
    with pytest.warns(cx.CrabWarning, match="angular.*in the whole deposit it has axes .spatial"):
        second.to_dataset(group="y_x_uint8")
