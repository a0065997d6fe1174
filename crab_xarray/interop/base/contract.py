"""The tests that every format passes. This module needs pytest."""

from __future__ import annotations

import codecs
import fnmatch
import hashlib
import random
import shutil
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pytest

from crab_xarray.deposit.core import Deposit, open_deposit
from crab_xarray.errors import CrabError, CrabWarning
from crab_xarray.interop.base._files import Files
from crab_xarray.interop.base._format import Format
from crab_xarray.writing.annotate import annotate
from crab_xarray.writing.entry import Entry
from crab_xarray.writing.write import write

PERSON = "annotator@example.org"
_RESPELT = {
    "utf-16": lambda text: text.encode("utf-16"),
    "marked-crlf": lambda text: codecs.BOM_UTF8 + text.replace("\n", "\r\n").encode(),
    "windows-1252-cr": lambda text: text.replace("\n", "\r").encode("cp1252"),
    "empty-rows": lambda text: f"\n{text}\n\n".encode(),
}


def _labelled(dep: Deposit) -> Counter[Any]:
    """Count the labelled boxes, knowing an entry by its samples."""
    regions = dep.regions
    regions = regions[regions["label"].notna()] if "label" in regions else regions[:0].assign(label=None)
    samples = {udt: hashlib.sha256(dep.read(udt).tobytes()).hexdigest()[:8] for udt in set(regions["udt"])}
    return Counter(
        zip(regions["udt"].map(samples), regions["start"], regions["stop"], regions["label"], strict=True)
    )


def _files(folder: Path) -> list[Path]:
    return sorted(path for path in folder.rglob("*") if path.is_file())


class ImportContract:
    """Subclass this, under a name that starts with ``Test``, for a format that imports.

    Attributes
    ----------
    format : Format
    labels : sequence of str
        The label of each labelled region that `make_source` gives.
    text : sequence of str
        Patterns for the names of its text files, which are saved again in other ways, and damaged.
    import_options : dict
        For each call of ``to_crab``.
    """

    format: Format
    labels: Sequence[str]
    text: Sequence[str]
    import_options: Mapping[str, Any] = {}

    def make_source(self, folder: Path) -> None:
        """Fill a folder with a few small media and a person's labels, all of which import without loss.

        Parameters
        ----------
        folder : pathlib.Path
        """
        raise NotImplementedError

    @pytest.fixture(autouse=True)
    def _strict(self) -> Iterator[None]:
        with warnings.catch_warnings():
            warnings.simplefilter("error", CrabWarning)
            yield

    @pytest.fixture
    def source(self, tmp_path: Path) -> Path:
        """Give the folder that `make_source` filled."""
        (folder := tmp_path / "source").mkdir()
        self.make_source(folder)
        return folder

    def _import(self, source: Path, target: Path, **options: Any) -> Any:
        assert self.format.to_crab is not None
        return self.format.to_crab(source, target, **self.import_options, **options)

    def _texts(self, source: Path) -> list[Path]:
        found = [path for path in _files(source) if any(fnmatch.fnmatch(path.name, p) for p in self.text)]
        assert found, "no file matches the patterns in `text`"
        return found

    def test_a_source_is_recognised_and_becomes_a_sound_deposit(self, source: Path, tmp_path: Path) -> None:
        seen: list[tuple[int, int]] = []
        report = self._import(source, tmp_path / "out", progress=lambda *step: seen.append(step))
        dep = open_deposit(tmp_path / "out")
        assert sorted(key[-1] for key in _labelled(dep).elements()) == sorted(self.labels)
        assert dep.verify().empty and report.entries == len(dep)
        assert seen[-1][0] == seen[-1][1] > 0
        (tmp_path / "empty").mkdir()
        with Files(source) as files, Files(tmp_path / "empty") as nothing:
            assert (
                self.format.recognise and self.format.recognise(files) and not self.format.recognise(nothing)
            )

    def test_importing_twice_changes_nothing_even_after_an_edit(self, source: Path, tmp_path: Path) -> None:
        self._import(source, out := tmp_path / "out")
        regions = (dep := open_deposit(out)).regions
        with annotate(dep, out, PERSON) as log:
            log.update(regions["uuid"][regions["label"].notna()].iloc[0], label="edited")
        before = _files(out)
        self._import(source, out)
        self._import(source, out, dep=open_deposit(out))
        assert _files(out) == before

    def test_annotations_go_on_existing_entries(self, source: Path, tmp_path: Path) -> None:
        self._import(source, out := tmp_path / "out")
        self._import(
            source, tmp_path / "new.parquet", dep=open_deposit(out, annotations=False), annotator=PERSON
        )
        data = [path for path in _files(out) if path.name.startswith("data")]
        dep = open_deposit(data, annotations=tmp_path / "new.parquet")
        assert _labelled(dep) == _labelled(open_deposit(out))
        assert dep.history()["annotator"].notna().any()

    def test_matching_nothing_is_an_error(self, source: Path, tmp_path: Path) -> None:
        write(tmp_path / "other.parquet", Entry("udt1__a__b__c__1__other", np.zeros(3)))
        with pytest.raises(CrabError):
            self._import(source, tmp_path / "new.parquet", dep=open_deposit(tmp_path / "other.parquet"))
        assert sorted(path.name for path in tmp_path.iterdir()) == ["other.parquet", "source"]

    def test_an_archive_is_read_as_its_folder_and_no_name_leads_out(
        self, source: Path, tmp_path: Path
    ) -> None:
        self._import(source, tmp_path / "plain")
        with zipfile.ZipFile(shutil.make_archive(str(tmp_path / "packed"), "zip", source), "a") as archive:
            archive.writestr(f"../{self._texts(source)[0].name}", "outside")
        with pytest.warns(CrabWarning, match="leads out") as caught:
            self._import(tmp_path / "packed.zip", tmp_path / "out")
        assert len(caught) == 1
        assert _labelled(open_deposit(tmp_path / "out")) == _labelled(open_deposit(tmp_path / "plain"))

    def test_text_saved_in_other_ways_gives_the_same(self, source: Path, tmp_path: Path) -> None:
        self._import(source, tmp_path / "plain")
        wanted = _labelled(open_deposit(tmp_path / "plain"))
        texts = {path: path.read_text("utf-8-sig") for path in self._texts(source)}
        for name, respell in _RESPELT.items():
            for path, text in texts.items():
                path.write_bytes(respell(text))
            self._import(source, tmp_path / name)
            assert _labelled(open_deposit(tmp_path / name)) == wanted, name

    def test_damaged_text_imports_or_is_refused_whole(self, source: Path, tmp_path: Path) -> None:
        chance, originals = random.Random(0), {path: path.read_bytes() for path in self._texts(source)}
        warnings.simplefilter("ignore", CrabWarning)
        for number in range(8):
            path, data = chance.choice(list(originals.items()))
            cut = chance.randrange(len(data) + 1)
            junk = chance.choice([b"", b'"', b"\t", b",", b"\n", b"-", b"e999", b"\0", b"\xff", b"9" * 30])
            path.write_bytes(data[:cut] + junk + data[cut + chance.choice([0, 1, 9, len(data)]) :])
            report, out = None, tmp_path / f"out{number}"
            with suppress(CrabError):
                report = self._import(source, out)
            assert out.exists() == (report is not None)
            path.write_bytes(data)
        assert not list(tmp_path.glob(".*"))


class Contract(ImportContract):
    """Subclass this for a format that also exports.

    Attributes
    ----------
    export_options : dict
        For each call of ``from_crab``, such that it writes the media too.
    """

    export_options: Mapping[str, Any] = {}

    def _round_trip(self, dep: Deposit, folder: Path) -> Deposit:
        assert self.format.from_crab is not None
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", CrabWarning)
            self.format.from_crab(dep, folder / "exported", **self.export_options)
        assert sum(issubclass(item.category, CrabWarning) for item in caught) <= 1
        self._import(folder / "exported", folder / "back")
        return open_deposit(folder / "back")

    def test_a_round_trip_keeps_media_boxes_and_labels(self, source: Path, tmp_path: Path) -> None:
        self._import(source, out := tmp_path / "out")
        back = self._round_trip(dep := open_deposit(out), tmp_path)
        assert _labelled(back) == _labelled(dep) and len(back) == len(dep)
        assert self.format.from_crab is not None
        with pytest.raises(FileExistsError):
            self.format.from_crab(dep, tmp_path / "exported", **self.export_options)

    def test_text_stays_text(self, source: Path, tmp_path: Path) -> None:
        self._import(source, out := tmp_path / "out")
        regions = (dep := open_deposit(out)).regions
        texts = ['=1+1, "a"; é', '"../b\tc\nd']
        with annotate(dep, out, PERSON) as log:
            for region, text in zip(regions["uuid"][regions["label"].notna()], texts, strict=False):
                log.update(region, label=text)
        dep = open_deposit(out)
        sides = (_labelled(side).elements() for side in (dep, self._round_trip(dep, tmp_path)))
        before, after = (Counter((*key[:-1], *key[-1].split()) for key in side) for side in sides)
        assert after == before

    def test_an_empty_selection_is_exported(self, source: Path, tmp_path: Path) -> None:
        self._import(source, out := tmp_path / "out")
        assert self.format.from_crab is not None
        for name, dep in (
            ("bare", open_deposit(out, annotations=False)),
            ("none", open_deposit(out).select(udt=[])),
        ):
            report = self.format.from_crab(dep, tmp_path / name, **self.export_options)
            assert (report.entries, report.annotations) == (len(dep), 0)
