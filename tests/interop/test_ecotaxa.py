import codecs
import csv
import hashlib
import io
import json
import zipfile
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from ifcb_files import STEM, UDT, write_classes, write_sample
from PIL import Image
from pyecotaxa.archive import Archive

import crab_xarray as cx
from crab_xarray.errors import LossWarning
from crab_xarray.interop import ecotaxa, ifcb
from crab_xarray.interop.base.contract import Contract

A, B = "annotator-a@example.org", "annotator-b@example.org"
CATEGORY, STATUS, EMAIL, DAY = (
    f"object_annotation_{n}" for n in ("category", "status", "person_email", "date")
)


def write_table(path, rows, images=False):
    path.parent.mkdir(parents=True, exist_ok=True)
    pd.DataFrame(rows).to_csv(path, sep="\t", index=False)
    for row in rows if images else ():
        shade = sum(f"{path.parent.name}{row['img_file_name']}".encode()) % 256
        Image.new("L", (5, 4), shade).save(path.parent / row["img_file_name"])
    return path


def served(path):
    """Read an archive as the server would, and hold it to the server's demands."""
    with zipfile.ZipFile(path) as archive:
        (name,) = (name for name in archive.namelist() if name.endswith(".tsv"))
        data = archive.read(name)
        assert name.startswith("ecotaxa") and data.startswith(codecs.BOM_UTF8)
        names, types, *cells = csv.reader(io.StringIO(data.decode("utf-8-sig")), delimiter="\t")
        assert set(types) <= {"[t]", "[f]"} and {len(row) for row in [types, *cells]} == {len(set(names))}
        rows = [dict(zip(names, row, strict=True)) for row in cells]
        for prefix in {name.split("_")[0] for name in names} - {"img"}:
            assert prefix in ("object", "sample", "acq", "process") and all(r[f"{prefix}_id"] for r in rows)
        assert len({(row["object_id"], row.get("img_file_name")) for row in rows}) == len(rows)
        for row in rows:
            assert bool(row.get(CATEGORY)) == bool(row.get(STATUS))
            assert len(row["object_time"]) in (0, 6) and max(map(len, row.values())) <= 250
            assert np.isfinite(
                [float(row[n] or 0) for n, t in zip(names, types, strict=True) if t == "[f]"]
            ).all()
            if "img_file_name" in row:
                (image := Image.open(archive.open(row["img_file_name"]))).load()
                assert image.format in ("PNG", "JPEG", "GIF")
    with Archive(path) as theirs:
        theirs.validate()
        assert next(iter(theirs.iter_tsv()))[1]["object_id"].tolist() == [row["object_id"] for row in rows]
    return rows


class TestContract(Contract):
    format = ecotaxa.FORMAT
    labels = ("egg<other", "débris")
    text = ("*.tsv",)

    def make_source(self, folder):
        rows = [
            {
                "img_file_name": f"{n}.png",
                "object_id": f"o{n}",
                CATEGORY: label,
                STATUS: "validated",
                EMAIL: A,
            }
            for n, label in enumerate(self.labels)
        ]
        write_table(folder / "ecotaxa_a.tsv", rows, images=True)


@pytest.fixture(scope="module")
def expected(real):
    return json.loads((real / "ecotaxa/expected.json").read_text())["files"]


def test_real_tables(real, expected):
    for name, right in expected.items():
        right = next(iter(right.values())) if name.endswith(".zip") else right
        table = ecotaxa.read(real / "ecotaxa" / name)
        assert table.shape == (right["rows"], right["columns"] + 2)
        assert table["object_id"].nunique() == right["objects"]
        for column in {CATEGORY, STATUS, "sample_id"} & set(right):
            assert Counter(table[column]) == right[column]
        if "object_area_sum" in right:
            assert table["object_area"].sum() == right["object_area_sum"]
        first = right["first_row_as_text"]
        for column, text in first.items():
            number = column.endswith(("lat", "lon", "min", "max", "width", "height", "pixel", "rank"))
            assert table[column][0] == (float(text.replace(",", ".")) if number else text)
        clock = first["object_time"].replace(":", "").zfill(6)
        assert table["collected"][0] == pd.Timestamp(f"{first['object_date'].replace('-', '')}T{clock}")


def test_real_archives_give_the_raw_samples_images_and_udts(real, expected, tmp_path):
    samples = json.loads((real / "ifcb/expected.json").read_text())["files"]
    for name in ("written_by_pyifcb.zip", "written_by_seastar.zip"):
        (right,) = expected[name].values()
        assert ecotaxa.to_crab(real / "ecotaxa" / name, tmp_path / "out").entries == right["image_count"]
        dep = cx.open_deposit(tmp_path / "out")
        for image in right["images"].values():
            stem, roi = image["object_id"].rsplit("_", 1)
            pixels = dep.read(f"{samples[f'raw/{stem}']['udt_prefix']}__{int(roi)}")
            assert list(pixels.shape) == image["shape"]
            assert hashlib.sha256(pixels.tobytes()).hexdigest() == image["sha256"]


def test_a_real_export_survives_a_round_trip(real, tmp_path):
    before = ecotaxa.read(source := real / "ecotaxa/derived_latin1_comma.tsv")
    with pytest.raises(cx.CrabError, match="media="):
        ecotaxa.to_crab(source, tmp_path / "out")
    for shade, name in enumerate(before["object_id"]):
        Image.new("RGB", (3, 2), shade).save(tmp_path / f"{name}.jpg")
    ecotaxa.to_crab(source, tmp_path / "out", media=tmp_path)
    dep = cx.open_deposit(tmp_path / "out")
    assert set(dep.regions["status"]) == {"validated"}
    first = dep.history().set_index("object_id").loc["10_34_55_120384_0"]
    assert first[["annotator", "label"]].tolist() == ["person.a@example.org", "detritus"]
    assert first["last_modified"] == pd.Timestamp("2021-11-18 11:51:56")
    assert first["software"] == "https://github.com/ecotaxa/ecotaxa"
    ecotaxa.from_crab(dep, tmp_path / "back.zip")
    assert len(served(tmp_path / "back.zip")) == 20
    kept = before.dropna(axis=1, how="all").set_index("object_id").filter(regex="^(?!object.*_(date|time)$)")
    after = ecotaxa.read(tmp_path / "back.zip").set_index("object_id")
    pd.testing.assert_frame_equal(after.loc[kept.index, kept.columns], kept)


def test_the_loop(tmp_path):
    images = write_sample(raw := tmp_path / "raw")
    write_classes(raw, {1: "Ceratium", 3: "detritus", 4: "ciliate"})
    ifcb.to_crab(raw, out := tmp_path / "out", pixel_size="0.25um")
    ecotaxa.from_crab(cx.open_deposit(out), sent := tmp_path / "sent.zip")
    rows = served(sent)
    assert [(row["object_id"], row[STATUS], row["object_score"]) for row in rows] == [
        (f"{STEM}_0000{roi}", "predicted", f"0.{roi}") for roi in images
    ]
    assert {(row["sample_id"], row["object_time"], row["process_pixel_um"]) for row in rows} == {
        (STEM, "120000", "0.25")
    }
    ecotaxa.to_crab(sent, tmp_path / "copy")
    copy = cx.open_deposit(tmp_path / "copy")
    np.testing.assert_array_equal(copy.read(f"{UDT}__3"), images[3])
    assert copy.regions["ml_analyzed"].tolist() == pytest.approx([1199.6 / 240] * 3)
    assert copy.regions["roi"].dtype.kind == "i" and sorted(copy.regions["roi"]) == [1, 3, 4]
    assert copy.entries["domain_types"][0] == ("spatial 2.5e-07 m",) * 2

    for row in rows:
        del row["img_file_name"]
        row["object_ml_analyzed"] = "4.998"
    rows[0] |= {CATEGORY: "Tripos", STATUS: "validated", EMAIL: A, DAY: "20240305"}
    rows[1] |= {STATUS: "dubious", EMAIL: A, DAY: "20240305"}
    write_table(back := tmp_path / "back/ecotaxa_export.tsv", rows)
    ecotaxa.to_crab(back, out, dep=cx.open_deposit(out))
    assert ecotaxa.to_crab(back, out, dep=cx.open_deposit(out)).rows == 0
    rows[0] |= {CATEGORY: "Tripos muelleri", EMAIL: B, DAY: "20240306"}
    ecotaxa.to_crab(write_table(back, rows), out)
    write_classes(raw, {1: "Ceratium", 3: "fibre", 4: "Mesodinium"})
    ifcb.to_crab(raw, out)
    ecotaxa.to_crab(back, out)

    dep = cx.open_deposit(out)
    regions = dep.regions.sort_values("roi")
    assert regions["label"].tolist() == ["Tripos muelleri", "detritus", "Mesodinium"]
    assert regions["predicted_label"].tolist() == ["Ceratium", "fibre", "Mesodinium"]
    assert regions["ml_analyzed"].tolist() == pytest.approx([1199.6 / 240] * 3)
    assert regions["status"].tolist() == [0, 0, 0] and "object_pmt_a" not in regions
    disputes = dep.disputes("label").query("udt == @UDT + '__1'")
    said = {"urn:ifcb:classifier:csv": "Ceratium", A: "Tripos", B: "Tripos muelleri"}
    assert dict(zip(disputes["source"], disputes["value"], strict=True)) == said
    assert dep.history().query("annotator == @B")["last_modified"].min() == pd.Timestamp("2024-03-06")
    ecotaxa.from_crab(dep, again := tmp_path / "again.zip", media=False)
    assert [(row[STATUS], row[EMAIL], row[DAY]) for row in served(again)] == [
        ("validated", B, "20240306"),
        ("dubious", A, "20240305"),
        ("predicted", "", ""),
    ]


def test_a_backup_with_several_images_and_ids_that_repeat(tmp_path):
    for sample, area in (("s1", 1.5), ("s2", "big")):
        row = {"object_id": "a__1", "sample_id": sample, "object_area": area, CATEGORY: f"in {sample}"}
        rows = [row | {"img_file_name": f"{rank}.png", "img_rank": rank} for rank in (2, 1)]
        write_table(tmp_path / f"in/{sample}/Ecotaxa_{sample}.tsv", rows, images=True)
    assert ecotaxa.read(tmp_path / "in")["object_area"].tolist() == ["1.5", "1.5", "big", "big"]
    report = ecotaxa.to_crab(tmp_path / "in", out := tmp_path / "out")
    assert report.entries == 4
    labelled = (dep := cx.open_deposit(out)).regions.dropna(subset="label")
    assert sorted(zip(labelled["label"], labelled["img_rank"], strict=True)) == [("in s1", 1), ("in s2", 1)]
    with pytest.warns(LossWarning, match="2 objects get another object_id"):
        ecotaxa.from_crab(dep, tmp_path / "out.zip")
    rows = served(tmp_path / "out.zip")
    assert len({row["object_id"] for row in rows}) == 2
    assert sorted((row[CATEGORY], row["img_rank"]) for row in rows) == [
        (label, rank) for label in ("in s1", "in s2") for rank in "01"
    ]
    renamed = next(row["object_id"] for row in rows if row["sample_id"] == "s1")
    changes = [{"object_id": "a__1", "sample_id": "s2"}, {"object_id": renamed}, {"object_id": "a__1"}]
    write_table(tmp_path / "new.tsv", [row | {CATEGORY: f"new {n}"} for n, row in enumerate(changes)])
    with pytest.warns(LossWarning, match=r"1 objects match no entry.*a__1"):
        ecotaxa.to_crab(tmp_path / "new.tsv", out, dep=dep)
    labelled = cx.open_deposit(out).regions.dropna(subset="label")
    assert dict(zip(labelled["sample_id"], labelled["label"], strict=True)) == {"s1": "new 1", "s2": "new 0"}


def test_uvp_in_a_nested_archive(tmp_path):
    row = {"object_id": "1", "img_file_name": "1.png", "object_lat": "43°30 15", "object_lon": "-0°30 00"}
    row |= {"object_date": "19620102", "object_time": "420", "object_depth_min": 99999}
    row |= {"acq_pixel": 73, "process_particle_pixel_size_µm": 10.6, STATUS: "discarded", CATEGORY: "bubble"}
    write_table(
        tmp_path / "in/ecotaxa_a.tsv", [row, row | {"object_id": "2", "img_file_name": "2.png"}], True
    )
    with zipfile.ZipFile(inner := io.BytesIO(), "w") as archive:
        for name in ("ecotaxa_a.tsv", "1.png"):
            archive.write(tmp_path / "in" / name, name)
    with zipfile.ZipFile(tmp_path / "uvp.zip", "w") as archive:
        archive.writestr("a_Images.zip", inner.getvalue())
    with pytest.warns(LossWarning, match="1 objects have no image"):
        ecotaxa.to_crab(tmp_path / "uvp.zip", tmp_path / "out")
    dep = cx.open_deposit(tmp_path / "out")
    assert dep.regions[["object_lat", "object_lon"]].values.tolist() == [[43.5 + 15 / 3600, -0.5]]
    assert not {"object_depth_min", "label"} & set(dep.regions)
    assert dep.entries["collected"][0] == pd.Timestamp("1962-01-02 04:20")
    assert dep.entries["domain_types"][0] == ("spatial 1.06e-05 m",) * 2


def test_a_table_that_was_edited_in_a_spreadsheet(tmp_path):
    text = "Cruise 7\n\nObject Id;Object Area;Object Code;Remarks\n[t];[f];[t];mine\n007;1,5;12;seen\n"
    (tmp_path / "a.csv").write_text(text, "utf-16")
    row = ecotaxa.read(tmp_path / "a.csv").dropna(axis=1).to_dict("records")
    assert row == [{"object_id": "007", "object_area": 1.5, "object_code": "12", "remarks": "seen"}]


def test_a_field_of_numbers_and_text_is_imported_once(tmp_path):
    for name, value in ("a", 1.5), ("b", "big"):
        row = {"object_id": name, "img_file_name": f"{name}.png", "object_size": value}
        ecotaxa.to_crab(write_table(tmp_path / name / "ecotaxa.tsv", [row], True), tmp_path / "out")
    write_table(both := tmp_path / "both.tsv", [{"object_id": "a"}, row])
    assert ecotaxa.to_crab(both, tmp_path / "out").rows == 0


def test_what_a_spreadsheet_rounds_is_no_change_and_what_is_discarded_is_told(tmp_path):
    write_sample(raw := tmp_path / "raw")
    write_classes(raw, {1: "Ceratium"})
    (raw / f"{STEM}_fea_v4.csv").write_text("roi_number,Area,Tiny\n1,1234.56789012345,1.23456789e-5\n")
    ifcb.to_crab(raw, out := tmp_path / "out")
    row = {"object_id": f"{STEM}_00001", "object_area": 1234.56789, "object_tiny": "1.23E-05"}
    row |= {"object_lat": 48.2597123456, "object_depth_min": 10.04}
    ecotaxa.to_crab(write_table(back := tmp_path / "ecotaxa.tsv", [row]), out)
    row |= {"object_lat": 48.25971235, "object_depth_min": 10, STATUS: "discarded", CATEGORY: "Ceratium"}
    with pytest.warns(LossWarning, match=f"1 objects have the status discarded.*{STEM}_00001"):
        ecotaxa.to_crab(write_table(back, [row]), out)
    image = cx.open_deposit(out).regions.set_index("roi").loc[1]
    assert not {"object_area", "object_tiny"} & set(image.index)
    assert image[["Area", "object_lat", "object_depth_min"]].tolist() == [1234.56789012345, 48.2597123456, 10]


def test_labels_edited_under_their_old_date_are_imported_once(tmp_path):
    rows = [{"object_id": n, "img_file_name": f"{n}.png", EMAIL: A, DAY: "20240305"} for n in range(12)]
    table, out = tmp_path / "in/ecotaxa.tsv", tmp_path / "out"
    for label in "ab":
        ecotaxa.to_crab(write_table(table, [row | {CATEGORY: label} for row in rows], True), out)
        assert ecotaxa.to_crab(table, out).rows == 0
    history = cx.open_deposit(out).history()
    assert set(history.groupby("udt")["label"].agg("".join)) == {"ab"}


def test_an_ifcb_id_settles_a_time_without_zeros(tmp_path):
    row = {"object_id": "D20220522T000439_IFCB134_00002", "object_date": 20220522, "object_time": 439}
    assert ecotaxa.read(write_table(tmp_path / "a.tsv", [row]))["collected"][0] == pd.Timestamp(
        "2022-05-22 00:04:39"
    )


def test_an_export_is_cut_to_the_servers_demands(tmp_path):
    udts = [f"udt1__a__b__c__1700000000__{name}" for name in "xy"]
    kinds = zip(udts, [None, "image/tiff"], strict=True)
    cx.write(
        tmp_path, [cx.Entry(udt, np.eye(4, dtype="u1"), ["spatial"] * 2, mime_type=m) for udt, m in kinds]
    )
    fields = {f"n{i}": 1.5 for i in range(501)} | {f"t{i:02d}": "a" * 300 for i in range(21)}
    fields |= {
        "lat": 95.0,
        "id": 7,
        "Annotation Status": 1.0,
        "acq_gain": np.inf,
        "object_annotation_category_id": 5,
    }
    with cx.annotate(cx.open_deposit(tmp_path), tmp_path, "0000-0002-1825-0097") as log:
        log.add_table(pd.DataFrame([{"udt": udts[0], "label": "egg", **fields}]))
        log.add_table(pd.DataFrame([{"udt": udts[1], "label": "part", "x_start": 1, "x_stop": 2}]))
    with pytest.warns(LossWarning) as caught:
        assert ecotaxa.from_crab(cx.open_deposit(tmp_path), tmp_path / "out.zip").annotations == 1
    for words in ("part of a picture", "more than the server", "250 char", "object_lat", "category_id"):
        assert words in str(caught[0].message)
    first, second = served(tmp_path / "out.zip")
    assert (first[STATUS], first["object_field_id"], first["object_lat"]) == ("validated", "7", "")
    assert first["object_annotation_person_name"] == "0000-0002-1825-0097" and second[CATEGORY] == ""
    assert sum(value == "1.5" for value in first.values()) + 2 == 500
    assert sum(value.startswith("aaa") for value in first.values()) == 20


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"object_id\t{STATUS}\na\tsure\n", "line 2: 'sure' is not a status"),
        ("object_id\tobject_area\n\t1\n", "line 2: object_id is empty"),
        ("object_id\tobject_area\n[t]\t[f]\na\t1,234\n", "line 3: .*decimal="),
        ("object_id\tobject_date\na\t01/02/2024\n", "dayfirst="),
        (f"object_id\t{CATEGORY}\tsample_id\na\tCopepoda\ts\nb\tCope", "line 3: the file ends in the middle"),
        ("name\tarea\na\t1\n", "no header has the columns 'object_id'"),
    ],
)
def test_faults_name_the_file_and_the_cause(tmp_path, text, cause):
    (tmp_path / "a.tsv").write_text(text)
    with pytest.raises(cx.CrabError, match=rf"a\.tsv: .*{cause}"):
        ecotaxa.read(tmp_path / "a.tsv")


NAMES = [
    "object_lat",
    "object_date",
    "object_time",
    "img_rank",
    "object_x",
    "OBJECT_X",
    "collected",
    STATUS,
    DAY,
]
CELLS = [
    "",
    "[t]",
    "[f]",
    "1",
    "-1,5",
    "1e999",
    "20240229",
    "99999999",
    "12°70",
    "-3°",
    "V",
    "NA",
    '"',
    "true",
]


@settings(max_examples=30)
@given(
    st.lists(st.sampled_from(NAMES), max_size=2),
    st.lists(st.lists(st.sampled_from(CELLS) | st.text(max_size=3), min_size=1, max_size=3), max_size=3),
)
def test_any_table_is_read_or_refused_by_name(tmp_path, names, rows):
    (path := tmp_path / "a.tsv").write_text(
        "\n".join(map("\t".join, [["object_id", *names], *rows])), "utf-8"
    )
    try:
        assert ecotaxa.read(path)["object_id"].notna().all()
    except cx.CrabError as error:
        assert "a.tsv" in str(error)
