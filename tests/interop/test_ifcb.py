import hashlib
import json
import shutil
import sys
import warnings
from collections import Counter

import dask
import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from ifcb_files import HEADER, PREFIX, STEM, UDT, line, write_classes, write_manual, write_sample
from PIL import Image
from scipy.io import savemat

import crab_xarray as cx
from crab_xarray.errors import LossWarning
from crab_xarray.interop import base, ifcb
from crab_xarray.interop.base.contract import ImportContract
from crab_xarray.interop.ifcb import _adc, _batches

LATER = "D20240302T120000_IFCB101"


class TestContract(ImportContract):
    format = ifcb.FORMAT
    labels = ("Ceratium", "débris", "Dinophysis")
    text = ("*.adc", "*.csv", "*.hdr")

    def make_source(self, folder):
        write_sample(folder)
        write_classes(folder, {1: "Ceratium", 3: "débris", 4: "ciliate"})
        write_manual(folder, {4: 2}, ["unclassified", "Dinophysis"])


@pytest.fixture(scope="module")
def expected(real):
    return json.loads((real / "ifcb/expected.json").read_text())["files"]


@pytest.fixture(scope="module")
def imported(real, tmp_path_factory):
    target = tmp_path_factory.mktemp("ifcb") / "out"
    with pytest.warns(LossWarning) as caught:
        ifcb.to_crab(real / "ifcb/raw", target, classes=real / "ifcb/classes", pixel_size=1e-6 / 2.8)
    return cx.open_deposit(target), [str(item.message) for item in caught]


def labels(target, field="label"):
    regions = cx.open_deposit(target).regions.dropna(subset=field)
    return dict(zip(regions["roi"], regions[field], strict=True))


def test_real_tables(real, expected):
    for name, right in expected.items():
        if "adc_rows" in right:
            table = ifcb.read(real / "ifcb" / name)
            images = table[table["roi_width"] > 0]
            assert table["roi"].tolist() == list(range(1, right["adc_rows"] + 1))
            assert table.loc[:, "trigger_number":"inhibit_time"].shape[1] == right["adc_columns"]
            assert len(images) == right["images"]
            assert table["ml_analyzed"][0] == pytest.approx(right["ml_analyzed_2_percent_rule"], rel=1e-12)
            if "total_pixels" in right:
                assert (images["roi_width"] * images["roi_height"]).sum() == right["total_pixels"]
                assert (images["roi_x"] == 0).sum() == right["images_at_x_0"]


def test_real_volumes_from_the_header_or_the_table_alone(real, expected, tmp_path):
    for name, right in expected.items():
        if "adc_rows" in right:
            table = shutil.copyfile(source := real / f"ifcb/{name}.adc", tmp_path / source.name)
            assert ifcb.read(table)["ml_analyzed"][0] == pytest.approx(right["ml_analyzed_from_adc"])
            shutil.copy(source.with_suffix(".hdr"), tmp_path)
            table.write_text(line(1))
            assert ifcb.read(table)["ml_analyzed"][0] == pytest.approx(right["ml_analyzed_from_header"])


def test_real_images(imported, expected):
    dep, notices = imported
    regions, entries = dep.regions.set_index("udt"), dep.entries.set_index("udt")
    samples = [right for right in expected.values() if "rois" in right]
    assert len(dep) == len(regions) == sum(right["images"] for right in samples)
    for right in samples:
        for roi, image in right["rois"].items():
            pixels, row = dep.read(udt := f"{right['udt_prefix']}__{roi}"), regions.loc[udt]
            assert list(pixels.shape) == image["shape"]
            assert hashlib.sha256(pixels).hexdigest() == image["sha256"]
            assert row[["trigger_number", "roi_x", "roi_y"]].tolist() == [
                image[k] for k in ("trigger", *"xy")
            ]
            assert row["ml_analyzed"] == pytest.approx(right["ml_analyzed_2_percent_rule"])
            assert entries["collected"][udt].timestamp() == right["unix_time"]
    assert set(entries["domain_types"]) == {(f"spatial {1e-6 / 2.8!r} m",) * 2}
    assert len(notices) == 1 and "2 class files" in notices[0] and "run fast" in notices[0]


def test_real_class_files(real, expected):
    for name, right in expected.items():
        if name.startswith("classes/"):
            table = ifcb.read(real / "ifcb" / name)
            rows = table[["roi", "label", "score"]].to_dict("records") if "score" in table else None
            if "winners" in right:
                assert Counter(table["label"]) == right["winners"]
                assert rows[: len(right["first"])] == right["first"]
            elif "manual" in right:
                judged = {int(k): v for k, v in right["manual"].items() if v not in (None, "unclassified")}
                assert dict(zip(table["roi"], table["label"], strict=True)) == judged
            else:
                assert rows == [
                    {"roi": int(row["file_name"][-9:-4]), "label": row["class_name"], "score": row["score"]}
                    for row in right["rows"]
                ]
            if "class_name" in right:
                assert table["label_above_threshold"].tolist() == right["class_name"]


def test_a_persons_real_labels_lie_over_the_classifiers(imported):
    dep = imported[0]
    regions = dep.regions.query("sample_id == 'D20220522T000439_IFCB134'").set_index("roi")
    assert regions["label"][[3, 4, 5]].tolist() == ["Strombidium_like", "Mesodinium_rubrum", "Ciliates"]
    assert regions["predicted_label"][5] == "Ciliophora"
    assert "urn:ifcb:classifier:SMHI%20NIVA%20ResNet50%20V5" in set(dep.history()["software"])


def test_a_fast_run_is_allowed_for_on_request(real, tmp_path):
    sample = real / "ifcb/raw/D20180712T065600_IFCB114"
    ifcb.to_crab(sample, tmp_path, fast_flow=False)
    ifcb.to_crab(sample, tmp_path, dep=cx.open_deposit(tmp_path), fast_flow=True)
    assert labels(tmp_path, "ml_analyzed") == pytest.approx(dict.fromkeys((2, 3), 5 * 0.3862199541666667))
    assert ifcb.read(sample, fast_flow=True)["ml_analyzed"][0] == pytest.approx(5 * 0.3862199541666667)


@pytest.mark.parametrize(
    ("lines", "seconds"),
    [
        ([line(1), line(2), line(3), line(4, run=9000)], 900.05 - 0.4),
        ([line(1), line(2), line(3, inhibit=0), line(4, inhibit=0)], 600.05 - 0.4),
        ([line(1), line(2), line(3, clock=7)], 600.05 - 0.3),
        ([line(1), line(2), line(3, inhibit=50)], 600.05 - 0.3),
        ([line(n, run=300 * n + 5000, inhibit=700 + (n - 1) / 10) for n in (1, 2, 3)], 900 - 0.2),
        ([line(n, inhibit=0) for n in (1, 2)], 1200 - 0.4),
        ([line(n).rsplit(",", 2)[0] + "\n" for n in (1, 2)], 1200 - 0.4),
        ([line(n)[:-1] + ",7,8\n" for n in (1, 2, 3, 4)], 1200 - 0.4),
    ],
    ids=["far", "falls", "goes-back", "jumps", "offset", "zeros", "fewer-columns", "more-columns"],
)
def test_faults_in_the_times(tmp_path, lines, seconds):
    (tmp_path / f"{STEM}.hdr").write_text(HEADER)
    (tmp_path / f"{STEM}.adc").write_text("".join(lines))
    assert ifcb.read(tmp_path)["ml_analyzed"][0] == pytest.approx(seconds / 240, rel=1e-9)


@pytest.mark.parametrize(
    ("stem", "udt", "least"),
    [
        ("IFCB1_2014_001_120000", "ifcb1__1388577600", 0.073),
        ("IFCB5_2016_032_000000", "ifcb5__1454284800", 0.05),
    ],
)
def test_old_style_with_stitching(tmp_path, stem, udt, least):
    rows = [
        (1, 1, 10, 20, 30, 4, 4, 1),
        (1, 1, 10, 21, 31, 4, 4, 17),
        (2, 12, -86380, -1, -1, 0, 0, 33),
        (3, 20.01, 60, 0, 0, 3, 3, 33),
        (3, 20.01, 60, 1, 0, 3, 3, 42),  # they overlap by only 2
    ]
    text = "".join("{},0,.25,-.25,0,0,0,{},{},{},{},{},{},{},0,\r\n".format(*row) for row in rows)
    (tmp_path / f"{stem}.adc").write_text(text)
    (tmp_path / f"{stem}.hdr").write_text('"Imaging FlowCytobot"\n"Temp Humidity"\n"11.5"," 32.1"\n')
    (tmp_path / f"{stem}.roi").write_bytes(bytes([0, *[100] * 16, *[200] * 16, *range(18), 0]))
    ifcb.to_crab(tmp_path / stem, tmp_path / "out")
    dep = cx.open_deposit(tmp_path / "out")
    joined = np.full((5, 5), 150)
    joined[:4, :4], joined[1:, 1:] = 100, 200
    np.testing.assert_array_equal(dep.read(f"{PREFIX}__{udt}__1"), joined)
    np.testing.assert_array_equal(dep.read(f"{PREFIX}__{udt}__4"), np.arange(9).reshape(3, 3))
    regions = dep.regions.set_index("roi").sort_index()
    assert regions["roi_width"].to_dict() == {1: 5, 4: 3, 5: 3}
    assert regions["fluorescence_high"][1] == -0.25
    assert regions["ml_analyzed"][1] == pytest.approx((60 - 2 - 2 * least) / 240)
    assert ifcb.to_crab(tmp_path / stem, tmp_path / "apart", stitch=False).entries == 4
    with pytest.warns(LossWarning, match="halves would count twice"):
        assert ifcb.to_crab(tmp_path / stem, tmp_path / "out", stitch=False).rows == 0


def test_new_style_is_never_stitched(tmp_path):
    write_sample(tmp_path, shapes=[(4, 4), (4, 4)])
    (tmp_path / f"{STEM}.adc").write_text(line(1, 4, 4, 0) + line(1, 4, 4, 16))
    assert ifcb.to_crab(tmp_path / f"{STEM}.roi", tmp_path / "out").entries == 2


def test_damaged_samples_are_named_and_come_in_once_repaired(tmp_path):
    stems = [f"D2024030{day}T120000_IFCB101" for day in range(1, 6)]
    for stem in stems:
        write_sample(raw := tmp_path / "raw/2024", stem)
    write_sample(raw / "beads", "D20240309T120000_IFCB101")
    (raw / f"._{STEM}.adc").write_bytes(b"\0\5")
    (raw / f"{stems[1]}.hdr").unlink()
    (raw / f"{stems[2]}.roi").write_bytes(bytes(20))
    (raw / f"{stems[3]}.adc").write_text(line(1, 4, 3) + line(2) + line(3, 5, 2, 12)[:40])
    (raw / f"{stems[4]}.adc").write_text("1,2,3,4,5,6,7\n" + line(2, 4, 3))
    out = tmp_path / "out"
    with pytest.warns(LossWarning) as caught:
        assert ifcb.to_crab(tmp_path / "raw", out).entries == 4
    causes = ".hdr: is missing", ".roi: is cut short", ".adc is cut short", ".adc: its first line"
    assert len(caught) == 1 and "beads" in str(caught[0].message)
    assert all(stem + cause in str(caught[0].message) for stem, cause in zip(stems[1:], causes, strict=True))
    volumes = cx.open_deposit(out).regions.groupby("sample_id")["ml_analyzed"].first()
    assert volumes[stems[3]] == pytest.approx((600.05 - 0.2) / 240)
    shutil.rmtree(raw)
    for stem in stems:
        write_sample(raw, stem)
    assert ifcb.to_crab(tmp_path / "raw", out).entries == 11
    assert cx.open_deposit(out).regions["ml_analyzed"].tolist() == pytest.approx([1199.6 / 240] * 15)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (line(1, 4, 3) + line(2, 5, 2, 1), "ROI 2 starts before the file does, or inside"),
        (line(1, 4.5, 3), "roi_width cannot be 4.5"),
        (line(1, 4, 3) + line(2).replace("0.25", "x", 1), "line 2"),
        (line(1, 4, 3).replace(",", ",,", 1), "does not have 18 numbers"),
        ("", "have no image"),
    ],
)
def test_a_sample_that_gives_nothing_is_an_error(tmp_path, text, cause):
    write_sample(tmp_path / "raw")
    (tmp_path / f"raw/{STEM}.adc").write_text(text)
    with pytest.raises(cx.CrabError, match=cause):
        ifcb.to_crab(tmp_path / "raw", tmp_path / "out")
    assert [path.name for path in tmp_path.iterdir()] == ["raw"]


def test_a_grown_folder_adds_only_what_is_new_and_spares_people(tmp_path, reads):
    write_sample(raw := tmp_path / "raw")
    write_manual(raw, {1: 2, 2: np.nan, 3: 1}, ["unclassified", "Dinophysis"])
    ifcb.to_crab(raw, out := tmp_path / "out")
    before = {path: path.read_bytes() for path in out.rglob("*.parquet")}
    images = write_sample(raw / "2024/D20240302", LATER)
    write_classes(raw, {4: "ciliate", 3: "detritus", 1: "Ceratium"})
    report = ifcb.to_crab(f"counted://{raw}", out)
    assert (report.entries, report.rows) == (3, 6)
    assert f"{LATER}.roi" in str(reads) and f"{STEM}.roi" not in str(reads)
    assert all(path.read_bytes() == content for path, content in before.items())
    assert labels(out) == {1: "Dinophysis", 3: "detritus", 4: "ciliate"}
    assert labels(out, "predicted_label")[1] == "Ceratium"
    np.testing.assert_array_equal(cx.open_deposit(out).read(f"{PREFIX}__ifcb101__1709380800__4"), images[4])


def test_a_corrected_table_is_preferred(tmp_path):
    write_sample(tmp_path / "data/D20240301")
    (folder := tmp_path / "adcmod/D20240301").mkdir(parents=True)
    (folder / f"{STEM}.adc.mod").write_text(line(1, 3, 4))
    ifcb.to_crab(tmp_path / "data", tmp_path / "out")
    assert cx.open_deposit(tmp_path / "out").entries["extents"].tolist() == [(4, 3)]
    (folder / f"{STEM}.adc.mod").write_text(line(1, 2, 6))
    with pytest.warns(LossWarning, match=f"another size.*{STEM}, ROI 1"):
        assert ifcb.to_crab(tmp_path / "data", tmp_path / "out").rows == 0


def test_every_damaged_file_is_named_in_every_run(tmp_path):
    stems = [f"D202403{day:02d}T120000_IFCB101" for day in range(1, 22)]
    for stem in stems:
        write_sample(raw := tmp_path / "raw", stem)
    damaged = [raw / f"{stem}.{'adc' if n < 14 else 'roi'}" for n, stem in enumerate(stems)]
    for path in damaged:
        path.write_bytes(path.read_bytes()[: path.stat().st_size * 5 // 8])
    for _ in range(2):
        with pytest.warns(LossWarning) as caught:
            ifcb.to_crab(raw, tmp_path / "out")
        assert [path.name for path in damaged if path.name not in str(caught[0].message)] == []


def test_pictures_that_came_another_way_get_their_samples_fields(tmp_path):
    images = write_sample(raw := tmp_path / "raw")
    (pictures := tmp_path / "pictures").mkdir()
    for roi, image in images.items():
        Image.fromarray(image).save(pictures / f"{STEM}_{roi:05d}.png")
    write_classes(pictures, {1: "Ceratium"})
    ifcb.to_crab(pictures, out := tmp_path / "out")
    assert ifcb.to_crab(raw, out).entries == 0
    assert cx.open_deposit(out).regions["ml_analyzed"].tolist() == pytest.approx([1199.6 / 240] * 3)
    (raw / f"{STEM}.hdr").write_text(HEADER + "runSampleFast: 1\nRunFastFactor: 5\n")
    assert ifcb.to_crab(raw, out, fast_flow=True).rows == 0


def test_batches_run_on_workers(tmp_path, client, monkeypatch):
    images = write_sample(raw := tmp_path / "raw")
    write_sample(raw, LATER)
    write_classes(raw, {1: "Ceratium"})
    monkeypatch.setattr(_batches, "BATCH_BYTES", 1)
    monkeypatch.setattr(_batches.Batch, "_run", None)  # so it cannot run in this process
    seen = []
    with dask.config.set(scheduler=client):
        ifcb.to_crab(raw, out := tmp_path / "out", progress=lambda *step: seen.append(step))
        write_classes(raw, {3: "detritus"}, LATER)
        assert ifcb.to_crab(raw, out).rows == 1
    assert seen == [(0, 2), (1, 2), (2, 2)] and labels(out) == {1: "Ceratium", 3: "detritus"}
    np.testing.assert_array_equal(cx.open_deposit(out).read(f"{UDT}__3"), images[3])


def test_features_thresholds_and_a_sample_of_one_image(tmp_path):
    write_sample(raw := tmp_path / "raw")
    (raw / f"{STEM}_fea_v2.csv").write_text("roi_number,Area,frame\n4,40,1\n1,10,NaN\n")
    (raw / f"{STEM}_fea_v4.csv").write_text("roiNumber;Biovolume;Remarks\n3;2,5;checked\n")
    names = np.array(["a", "b", "unclassified"], object)
    scores = {"roinum": 3, "TBscores": [[0.4, 0.6]], "class2useTB": names}
    savemat(raw / f"{STEM}_class_v1.mat", scores | {"TBclass_above_threshold": names[2:]})
    ifcb.to_crab(raw, out := tmp_path / "out")
    assert (labels(out, "Area"), labels(out, "Biovolume")) == ({1: 10, 4: 40}, {3: 2.5})
    assert (labels(out), labels(out, "score")) == ({3: "b"}, {3: 0.6})
    ifcb.to_crab(raw / f"{STEM}_class_v1.mat", out, dep=cx.open_deposit(out), thresholds=True)
    assert labels(out) == {3: "unclassified"}


def test_a_table_of_any_name_labels_pictures_named_by_id(tmp_path):
    from PIL import Image

    Image.new("L", (4, 3)).save(tmp_path / f"{STEM}_00007.png")
    (tmp_path / "all.csv").write_text(f"file_name,class_name\nC:\\png\\{STEM}_00007.png,Ceratium\n")
    ifcb.to_crab(tmp_path / "all.csv", tmp_path / "out")
    assert cx.open_deposit(tmp_path / "out").regions[["udt", "label"]].values.tolist() == [
        [f"{UDT}__7", "Ceratium"]
    ]


def test_bad_class_files_and_arguments_are_explained(tmp_path, monkeypatch):
    write_sample(tmp_path)
    write_manual(tmp_path, {1: 3}, ["unclassified", "a"])
    (tmp_path / f"{STEM}.prob.csv").write_text("roi,a,b\n1,0.1,0.9\n1,0.9,0.1\n")
    with h5py.File(tmp_path / f"{STEM}_class.h5", "w") as file:
        file.create_dataset("roi_numbers", (2**40,), "u2", chunks=(1024,))
    for end, cause in {".mat": "class 3 is not", ".prob.csv": "ROI 1 twice", "_class.h5": "too many"}.items():
        with pytest.raises(cx.CrabError, match=f"{STEM}{end}: .*{cause}"):
            ifcb.read(tmp_path / f"{STEM}{end}")
    with pytest.raises(cx.CrabError, match=r"0\.357um"):
        ifcb.to_crab(tmp_path, tmp_path / "out", pixel_size=2.8)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match=r"crab-xarray\[ifcb\]"):
        ifcb.to_crab(tmp_path, tmp_path / "out")


def file_of(folder, name, data):
    (folder / name).write_bytes(data)
    return base.Files(folder / name).lone


@settings(max_examples=10)
@given(st.lists(st.lists(st.floats(-1e9, 1e9), min_size=18, max_size=18), min_size=1, max_size=3))
def test_both_readers_of_the_table_agree(tmp_path, rows):
    data = "".join(",".join(map(repr, row)) + "\n" for row in rows).encode()
    np.testing.assert_array_equal(np.transpose(_adc.plain_columns(data, 18)), rows)
    np.testing.assert_array_equal(
        np.transpose(_adc.any_columns(file_of(tmp_path, "a", data), 18, None)[0]), rows
    )


TEXTS = {
    ".adc": line(1, 4, 3) + line(2) + line(3, 5, 2, 12),
    ".hdr": HEADER + "runSampleFast: 1\nRunFastFactor: 5\n",
    ".csv": f"file_name,class_name,score\n{STEM}_00001.png,a,0.5\n",
    ".prob.csv": "roi,a,b\n1,0.1,0.9\n",
    "_fea_v2.csv": "roi_number,Area\n1,10\n",
}
JUNK = st.sampled_from([b"", b",", b"\n", b'"', b"-", b"e999", b"nan", b"\0", b"\xff", b"9" * 30, b";"])


@given(
    st.sampled_from(list(TEXTS)),
    st.floats(0, 1),
    st.sampled_from([0, 1, 5, 999]),
    JUNK | st.binary(max_size=4),
)
def test_damaged_text_is_read_or_refused_by_name(tmp_path, end, where, length, junk):
    (tmp_path / f"{STEM}.adc").write_text(TEXTS[".adc"])
    data, cut = TEXTS[end].encode(), int(where * len(TEXTS[end]))
    (path := tmp_path / f"{STEM}{end}").write_bytes(data[:cut] + junk + data[cut + length :])
    with warnings.catch_warnings(action="ignore", category=LossWarning):
        try:
            assert (ifcb.read(path)["roi"] >= 1).all()
        except cx.CrabError as error:
            assert STEM in str(error)
    path.unlink()
