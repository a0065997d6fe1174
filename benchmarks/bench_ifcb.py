"""Importing IFCB samples."""

import contextlib
import datetime
import shutil
import tempfile
import uuid
from itertools import islice
from pathlib import Path

import numpy as np
from harness import Result, made, timed
from workloads import START, TYPES, plankton

import crab_xarray as cx
from crab_xarray.model.ifcb_ids import NEW_COLUMNS, parse_ifcb_id

SAMPLES, IMAGES = 40, 2500
NAMES = (
    "trigger#, ADC_time, PMTA, PMTB, PMTC, PMTD, peakA, peakB, peakC, peakD, time of flight, grabtimestart, "
    "grabtimeend, ROIx, ROIy, ROIwidth, ROIheight, start_byte, comparator_out, STartPoint, SignalLength, "
    "status, runTime, inhibitTime"
)


def make_samples(folder):
    folder.mkdir()
    random, images = np.random.default_rng(0), plankton(SAMPLES * IMAGES)
    for number in range(SAMPLES):
        moment = datetime.datetime.fromtimestamp(START + 1500 * number, datetime.UTC)
        stem, some = folder / f"{moment:D%Y%m%dT%H%M%S}_IFCB101", list(islice(images, IMAGES))
        table, sides = np.zeros((IMAGES, 24)), np.array([image.shape for image in some])
        table[:, 0], table[:, 2:11] = np.arange(IMAGES) + 1, random.random((IMAGES, 9)).round(5)
        table[:, [1, 11, 12, 22]] = (
            np.sort(random.random(IMAGES))[:, None] * 1200 + [0, 0, 0.04, 0.05]
        ).round(6)
        table[:, 13:15], table[:, [16, 15]] = random.integers(1, 1000, (IMAGES, 2)), sides
        table[1:, 17], table[:, 23] = sides.prod(axis=1).cumsum()[:-1], table[:, 0] * 0.083
        np.savetxt(stem.with_suffix(".adc"), table, "%.10g", ",")
        stem.with_suffix(".hdr").write_text(f"runTime: 1200\ninhibitTime: 207.5\nADCFileFormat: {NAMES}\n")
        stem.with_suffix(".roi").write_bytes(b"".join(image.tobytes() for image in some))


def with_peers(folder, target):
    """Write the same: each image, and a region on it with the table's 24 columns."""
    import crabdeposit
    import libifcb

    regions = []

    def records():
        for path in sorted(folder.glob("*.adc")):
            reader = libifcb.ROIReader(*(str(path.with_suffix(end)) for end in (".hdr", ".adc", ".roi")))
            name = parse_ifcb_id(path.stem)
            moment = datetime.datetime.fromtimestamp(name.seconds, datetime.UTC)
            for roi in reader.rois:
                udt, image = f"{name.udt}__{roi.index}", roi.array
                yield (record := crabdeposit.DataRecord(udt, image, moment, domain_types=TYPES))
                values = map(float, reader.adc_data[roi.index - 1].values())
                box, fields = [(0, side) for side in image.shape], dict(zip(NEW_COLUMNS, values, strict=True))
                about = {"uuid": uuid.uuid4(), "bin_udt": record.bin_udt, "field_dict": fields}
                regions.append(
                    crabdeposit.AnnotationRecord(udt, moment, box, image.shape, record.sha256(), **about)
                )

    target.mkdir()
    builder = crabdeposit.DepositBuilder()
    builder.set_data_provider(records()).set_annotation_provider(iter(regions))
    builder.set_data_export_uri(str(target / "data.parquet"))
    builder.set_annotation_export_uri(str(target / "fields.parquet"))
    builder.register_fields(NEW_COLUMNS)
    with contextlib.redirect_stdout(None):  # it prints, which would break the table
        builder.build()


def ifcb(root):
    from crab_xarray.interop.ifcb import to_crab

    folder = made(root / "ifcb", make_samples)
    with tempfile.TemporaryDirectory(dir=root) as scratch:
        target = Path(scratch) / "out"
        works = lambda: to_crab(folder, target, pixel_size=1e-6 / 2.8), lambda: with_peers(folder, target)
        times = []
        for work, repeats in zip(works, (3, 1), strict=True):
            times += timed(work, repeats=repeats, before=lambda: shutil.rmtree(target, ignore_errors=True))
            dep = cx.open_deposit(target)
            assert len(dep) == dep.regions["inhibit_time"].count() == SAMPLES * IMAGES
    work = f"Import of {SAMPLES * IMAGES:,} cached IFCB images and their fields, on all cores, synced to disk"
    yield Result(work, "libifcb with crabdeposit, on one thread, not synced", *times, 3)


SUITES = [ifcb]
