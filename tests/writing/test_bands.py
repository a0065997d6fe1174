import numpy as np
import pandas as pd
import pytest
from helpers import entry, save, udt

import crab_xarray as cx
from crab_xarray.errors import LossWarning

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def folder(tmp_path):
    save(tmp_path / "d.parquet", [entry(0, np.zeros((50, 2), "i2"), ["temporal 0.1 s", "feature"])])
    return tmp_path


def editing(folder):
    return cx.annotate(cx.open_deposit(folder), folder)


def call(log, low, high, stop=2):
    return log.add(udt(0), sel={"time": slice(1, stop), "frequency": slice(low, high)})


def test_a_call_added_over_another_is_not_lost_in_silence(folder):
    table = pd.DataFrame({"udt": udt(0), "time_start": 0, "time_stop": 5, "low_freq_hz": [1, 3, 4]})
    with pytest.warns(LossWarning, match=r"1 to inf Hz and 3 to inf Hz.*2 such"), editing(folder) as log:
        log.add_table(table)
    with pytest.warns(LossWarning, match="1 to 2 Hz and 3 to 4 Hz"), editing(folder) as log:
        call(log, 1, 2), call(log, 3, 4)
    with pytest.warns(LossWarning, match="3 to 4 Hz and 0 to 2 Hz"), editing(folder) as log:
        call(log, None, 2)


def test_repeats_and_corrections_draw_no_warning(folder):
    with editing(folder) as log:
        call(log, 1, 2), call(log, 1, 2), call(log, 3, 4, stop=1.9)
    with editing(folder) as log:
        call(log, 1, 3)
    with editing(folder) as log:
        log.update(call(log, 1, 3), low_freq_hz=4, high_freq_hz=5)
    with editing(folder) as log:
        log.delete(call(log, 4, 5))
        call(log, 1, 2)
    assert sorted(cx.open_deposit(folder).regions.low_freq_hz) == [1, 3]
