"""The tables of recurring events."""

import sqlalchemy as sa

from .._model._schedules import Schedule, ScheduleDay
from ._tables import Records

schedules = Records("schedules", Schedule, "schedule")
days = Records("schedule_days", ScheduleDay, "day", schedule_id=sa.Text, day=sa.Date, status=sa.Text)
