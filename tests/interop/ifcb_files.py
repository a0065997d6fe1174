"""Synthetic IFCB samples."""

import numpy as np

STEM = "D20240301T120000_IFCB101"
PREFIX = "udt1__usa_mc_lane_research_laboratories__imaging_flow_cytobot"
UDT = f"{PREFIX}__ifcb101__1709294400"
HEADER = "softwareVersion: 1\t\r\nrunTime: 1200\t\r\ninhibitTime: 0.4\t\r\n"


def line(number, width=0, height=0, start=0, clock=None, run=None, inhibit=None):
    clock = 300.0 * number if clock is None else clock
    times = clock + 0.05 if run is None else run, number / 10 if inhibit is None else inhibit
    cells = number, clock, *[0.25] * 9, clock, clock + 0.04, 0, 0, width, height, start, 0, 0, 0, 0, *times
    return ",".join(map(str, cells)) + "\n"


def write_sample(folder, stem=STEM, shapes=((3, 4), None, (2, 5), (6, 2))):
    """Write a new-style sample, and give its images by ROI number."""
    folder.mkdir(parents=True, exist_ok=True)
    random, images, lines, start = np.random.default_rng(list(stem.encode())), {}, "", 0
    for number, shape in enumerate(shapes, 1):
        lines += line(number, *(shape or (0, 0))[::-1], start)
        if shape:
            images[number] = random.integers(0, 256, shape, np.uint8)
            start += images[number].size
    (folder / f"{stem}.adc").write_text(lines)
    (folder / f"{stem}.hdr").write_text(HEADER)
    (folder / f"{stem}.roi").write_bytes(b"".join(image.tobytes() for image in images.values()))
    return images


def write_classes(folder, labels, stem=STEM):
    rows = "".join(f"{stem}_{roi:05d}.png,{label},0.{roi}\n" for roi, label in labels.items())
    (folder / f"{stem}.csv").write_text("file_name,class_name,score\n" + rows, "utf-8")


def write_manual(folder, numbers, names, stem=STEM):
    from scipy.io import savemat

    rows = [[roi, number, np.nan] for roi, number in numbers.items()]
    savemat(folder / f"{stem}.mat", {"classlist": rows, "class2use_manual": np.array(names, object)})
