"""The fields that say how to read an uploaded file, which the forms for one site and for many share."""

import re
from datetime import timedelta

from .._model._uploads import UploadOptions
from ._forms import Form

# The reader's messages name the command line's flags. These are the fields that stand for them.
_LABELS = {
    "tz": "Time zone",
    "unit": "Unit",
    "stamp": "A time marks",
    "column": "Column",
    "date-order": "Order of dates",
    "interval": "Interval",
    "decimal": "Decimal mark",
    "encoding": "Encoding",
    "sheet": "Sheet",
    "select": "Meter or channel",
    "register": "Running total: yes",
    "no-register": "Running total: no",
    "duplicates": "Repeated times",
    "skip-bad-rows": "Skip lines that cannot be read",
    "flow": "Flow",
    "multiplier": "Multiplier",
}
_FLAG = re.compile(rf"(?<![\w'-])--({'|'.join(_LABELS)})\b")


def read_file_options(form: Form) -> UploadOptions:
    """Return the options in a form. Raises `Invalid` with each fault."""
    minutes = form.number("interval")
    if minutes is not None and not 0 < minutes <= 1440:
        form.fault("interval", "must be above 0, and at most 1440 minutes")
        minutes = None
    typed = {"multiplier": form.number("multiplier"), "interval": minutes and timedelta(minutes=minutes)}
    return form.model(UploadOptions, **{name: form.text(name) for name in UploadOptions.model_fields} | typed)


def with_field_names(message: str) -> str:
    """Return a message of the reader with the form's labels in place of flags."""
    return _FLAG.sub(lambda flag: f"“{_LABELS[flag[1]]}”", message)
