"""Compare our SunSpec offsets, types and scale factors with SunSpec's published model definitions.

    pip install --target /tmp/sunspec pysunspec2
    python tests/devices/drivers/check_sunspec_map.py /tmp/sunspec/sunspec2/models/json

Run it after any change to devices/_drivers/_sunspec_map.py. It is no test, as the definitions are not ours to
ship and pysunspec2 is no dependency.
"""

import json
import sys
from itertools import accumulate
from pathlib import Path

from negawatt.devices._drivers._sunspec_map import MODELS, Field

STORED_AS = {"enum16": "uint16", "bitfield16": "uint16", "acc32": "uint32"}


def published(path):
    points = json.loads(path.read_bytes())["group"]["points"]
    starts = accumulate((point["size"] for point in points), initial=0)
    offsets = dict(zip((point["name"] for point in points), starts, strict=False))
    return {
        point["name"]: Field(
            offsets[point["name"]], STORED_AS.get(point["type"], point["type"]), offsets.get(point.get("sf"))
        )
        for point in points
    }


if __name__ == "__main__":
    wrong = 0
    for number, fields in MODELS.items():
        theirs = published(Path(sys.argv[1], f"model_{number}.json"))
        for name, ours in fields.items():
            if ours != theirs.get(name):
                wrong += 1
                print(f"model {number}, {name}: we have {ours}, SunSpec has {theirs.get(name)}")
    print(f"{sum(map(len, MODELS.values()))} points in {len(MODELS)} models; {wrong} differ")
    sys.exit(wrong > 0)
