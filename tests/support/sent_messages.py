"""A pytest plugin: whatever a test's own process sends is checked against the official schemas.

Every message leaves through `Wire.write`. A test can also ask for `sent_messages`, the list of those bytes.
"""

import hashlib

import pytest
from reference import SHARED, assert_officially_valid

from negawatt.transport import Wire

_checked = set()


@pytest.fixture(autouse=True)
def sent_messages():
    sent = []
    write = Wire.write

    def recording(self, *args, **kwargs):
        sent.append(xml := write(self, *args, **kwargs))
        return xml

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Wire, "write", recording)
        yield sent
    if (SHARED / "openadr2/xsd").exists():
        for xml in sent:
            if (digest := hashlib.sha256(xml).digest()) not in _checked:
                assert_officially_valid(xml)
                _checked.add(digest)
