"""A late run that is taken in without NumPy is stored just as the full judgement would store it."""

import copy
import math
import random
from array import array
from datetime import UTC, datetime

from negawatt.trading import Site
from negawatt.trading._metering import _marks
from negawatt.trading._metering._days import REPORT, Day, SiteState
from negawatt.trading._metering._telemetry import TelemetryWriter, _WholeRun
from negawatt.trading._metering._validation import Profile
from negawatt.trading._model._slots import SLOTS_PER_DAY, slot_of

NOW = datetime(2031, 5, 4, tzinfo=UTC)
SITE = Site(id="s", customer_id="c", name="s", ven_id="v", meter_point="m", capacity_kw=12)
PROFILES = [
    Profile(),
    Profile(2, 0, 2),
    Profile(9, 5, 10),
    Profile(9, 0, 10),
    Profile(9, -5, 10, True, False),
]
VALUES = [0, 0.001, 0.5, 8, 13, 29, 31, 61, 2000, -8, -31]


def test_a_run_beyond_doubt_is_stored_as_a_judged_one():
    dice, short_cuts = random.Random(1), 0
    for _ in range(600):
        first = slot_of(NOW) - dice.choice([0, 100, 9 * SLOTS_PER_DAY, 9 * SLOTS_PER_DAY + 3])
        usual, profile = dice.choice(VALUES), dice.choice(PROFILES)
        values = [dice.choice([usual] * 90 + VALUES) for _ in range(dice.choice([1, 3, 12]))]
        run = _WholeRun(first, array("d", values))
        quick = TelemetryWriter(None, {"s": SiteState(first, 0, False)}, NOW, is_backfill=False)
        before = dice.choice([math.nan, 0, *VALUES])
        for slot in range(first - dice.randrange(14), first):
            number, place = divmod(slot, SLOTS_PER_DAY)
            day = quick._days.setdefault(("s", number, REPORT), Day.empty())
            day.kwh[place], day.marks[place] = before, dice.choice([_marks.MEASURED, _marks.ZEROS])
        if quick._is_beyond_doubt(SITE, run, profile):
            short_cuts, slow = short_cuts + 1, copy.deepcopy(quick)
            quick._append("s", *run)
            slow._apply("s", run.as_update(), slow._judge(SITE, run.as_update(), profile, ()))
            assert vars(quick) == vars(slow), (profile, before, values)
    assert 100 < short_cuts < 500
