"""Validation on published loads: it must pass all that is real, and catch what is put in."""

from datetime import timedelta

import numpy as np
import pytest
from reference import shared_files

from negawatt.market import inspect_meter
from negawatt.trading._metering import _marks
from negawatt.trading._metering._imports import FileDays
from negawatt.trading._metering._validation import Profile, judge_values

OPTIONS = {
    "ucsd_whole": {"unit": "kW", "column": "TotalCampusLoad"},
    "ucsd": {"unit": "kW"},
    "uci": {"unit": "kW"},
    "kpx": {"unit": "MW"},
    "export_sce": {"flow": "net"},
}
# A home's first use of some 12 kW appliance, a week into its history.
FALSE_ALARMS = {"export_sce_15min_solar.csv": timedelta(minutes=45)}
NEVER = 2**60


@pytest.mark.long
@pytest.mark.parametrize(
    "path",
    [each for each in shared_files("data/*.csv*") if "layout" not in str(each.id)]
    + shared_files("data/*.xml.gz"),
)
def test_real_loads_pass_day_by_day_and_a_wrong_unit_does_not(path):
    options = next((options for name, options in OPTIONS.items() if path.name.startswith(name)), {})
    file = FileDays.of(inspect_meter(path, **options).series)
    capacity_kw = 0.1 * 12 * np.nanquantile(file.kwh, 0.99)
    trusted, alarms, slips = [], 0, []
    for slots, kwh in zip(file.slots.reshape(-1, 288), file.kwh.reshape(-1, 288), strict=True):
        profile = Profile.of_history(trusted[-35:]) if trusted else Profile.of_new_values(slots, kwh)
        states = judge_values(slots, kwh, profile, capacity_kw, (), NEVER)
        alarms += np.count_nonzero((states >= _marks.SUSPECT) & (kwh != 0))  # the publishers' zeros are gaps
        if (good := kwh[states == _marks.MEASURED]).size:
            trusted.append((good.min(), good.max()))
        if profile.is_established and len(trusted) % 5 == 0:
            slipped = judge_values(slots, 1000 * kwh, profile, capacity_kw, (), NEVER)
            slips += (slipped[abs(kwh) > 0] >= _marks.SUSPECT).tolist()
    assert alarms * timedelta(minutes=5) == FALSE_ALARMS.get(path.name, timedelta(0))
    assert np.mean(slips) > 0.99
