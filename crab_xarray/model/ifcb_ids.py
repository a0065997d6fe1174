"""The names of Imaging FlowCytobot samples, images and columns, and the UDTs that follow from them."""

from __future__ import annotations

import re
from dataclasses import dataclass
from datetime import UTC, datetime

INSTRUMENT = "udt1__usa_mc_lane_research_laboratories__imaging_flow_cytobot"
# The columns of the .adc table, by position. Those of the new style have the names that CRAB's authors use.
_GEOMETRY = ("roi_x", "roi_y", "roi_width", "roi_height", "start_byte")
NEW_COLUMNS = (
    *("trigger_number", "adc_time", "pmt_a", "pmt_b", "pmt_c", "pmt_d"),
    *("peak_a", "peak_b", "peak_c", "peak_d", "time_of_flight", "grab_time_start", "grab_time_end"),
    *_GEOMETRY,
    *("comparator_out", "start_point", "signal_length", "status", "run_time", "inhibit_time"),
)
OLD_COLUMNS = (
    *("trigger_number", "processing_end_time", "fluorescence_low", "fluorescence_high"),
    *("scattering_low", "scattering_high", "comparator_pulse", "trigger_open_time", "frame_grab_time"),
    *_GEOMETRY,
    "valve_status",
)
_ROI = r"(?:_(?P<roi>[0-9]{1,9}))?"
_STYLES = {
    "%Y%m%dT%H%M%S": re.compile(
        rf"(?P<stem>D(?P<time>[0-9]{{8}}T[0-9]{{6}})_(?P<serial>(?i:IFCB)[0-9]+)){_ROI}"
    ),
    "%Y_%j_%H%M%S": re.compile(
        rf"(?P<stem>(?P<serial>IFCB[0-9]+)_(?P<time>[0-9]{{4}}_[0-9]{{3}}_[0-9]{{6}})){_ROI}"
    ),
}


@dataclass(frozen=True)
class IfcbId:
    """A sample, or with ``roi`` one of its images. ``seconds`` is the Unix time that ``stem`` spells."""

    stem: str
    serial: str
    seconds: int
    roi: int | None = None

    @property
    def old_style(self) -> bool:
        return not self.stem.startswith("D")

    @property
    def sample_udt(self) -> str:
        return f"{INSTRUMENT}__{self.serial}__{self.seconds}"

    @property
    def udt(self) -> str:
        return self.sample_udt if self.roi is None else f"{self.sample_udt}__{self.roi}"


def parse_ifcb_id(text: str) -> IfcbId | None:
    """Parse a sample's stem or an image's id, without folder or suffix; None for any other text."""
    for spelling, pattern in _STYLES.items():
        if match := pattern.fullmatch(text):
            try:
                time = datetime.strptime(match["time"], spelling).replace(tzinfo=UTC)
            except ValueError:
                return None
            if time.year < 1970 or time.strftime(spelling) != match["time"]:  # day 366 of a common year
                return None
            roi = None if match["roi"] is None else int(match["roi"])
            return IfcbId(match["stem"], match["serial"].lower(), int(time.timestamp()), roi)
    return None
