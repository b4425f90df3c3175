"""Coverage-guided fuzzing of the XML decoder and the meter reader.

    pip install atheris
    python tests/fuzz/harness.py decoder|meter FOLDER [-max_total_time=300]

FOLDER keeps the corpus between runs. The shortest input for each fault goes to FOLDER/faults. Once it is
mended, copy it to tests/fuzz/decoder or tests/fuzz/meter, and list it in test_found_inputs.py.
"""

import copy
import gzip
import io
import random
import re
import runpy
import sys
import time
import traceback
import zipfile
from datetime import timedelta
from pathlib import Path

if __name__ == "__main__":
    import atheris

    sys.path.append(str(Path(__file__).parents[1] / "support"))
    with atheris.instrument_imports(include=["negawatt"]):
        import negawatt.market
        import negawatt.schemas  # noqa: F401

import messages
import numpy as np
from lxml import etree
from workbook import workbook

from negawatt import schemas
from negawatt.market import MeterFileError, inspect_meter

TESTS = Path(__file__).parents[1]
SLOW_SECONDS = 3


def check_decoder(data):
    """A document is refused with DecodeError, or gives a message that survives being sent on."""
    errors = schemas.validate(data)
    try:
        message = schemas.decode(data)
    except schemas.DecodeError as error:
        assert errors, "validate accepts what decode refuses"
        return error
    assert not errors, "decode accepts what validate refuses"
    try:
        sent = schemas.encode(message)
    except schemas.EncodeError:  # we take in a little more than we send
        return message
    assert schemas.encode(schemas.decode(sent, strict=True)) == sent, "the message changes on a round trip"
    return message


METER_OPTIONS = [
    {},
    {"unit": "kW", "stamp": "start", "skip_bad_rows": True, "duplicates": "last", "date_order": "dmy"},
    {"tz": "America/New_York", "skip_bad_rows": True, "decimal": ".", "column": "2"},
    {"tz": "Europe/Berlin", "register": True, "interval": timedelta(minutes=30), "select": "1"},
]


def check_meter(data, options=None):
    """A file is refused with MeterFileError, or gives a series that can be used."""
    if options is None:
        options = METER_OPTIONS[len(data) % len(METER_OPTIONS)]
    try:
        series = inspect_meter(_as_file(data), **options).series
    except MeterFileError as error:
        return error
    assert series.readings and np.isfinite([series.total_kwh, series.peak_kw]).all()
    assert timedelta(minutes=1) <= series.interval <= timedelta(hours=1)
    assert series.time_at(0).timestamp() == series.start.timestamp()
    assert series.time_at(len(series)).timestamp() == series.end.timestamp()
    assert bool(series.gaps()) == (series.readings < len(series))
    return series


def _as_file(data):
    """A bare sheet goes into a workbook, since few changes to a zip file get past its checksum."""
    if not data.startswith(b"<worksheet"):
        return data
    packed = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(workbook(Data=[]))) as empty, zipfile.ZipFile(packed, "w") as archive:
        for name in empty.namelist():
            archive.writestr(name, data if "worksheets/" in name else empty.read(name))
    return packed.getvalue()


def decoder_seeds():
    draws = random.Random(1)
    for kind in messages.KINDS * 4:
        message = messages.draw(kind, draws)
        for profile in schemas.Profile:
            try:
                yield schemas.encode(message, profile=profile)
            except schemas.EncodeError:
                continue


def meter_seeds():
    forms = runpy.run_path(str(TESTS / "market" / "test_meter_files.py"))
    for rows in forms["FORMS"].values():
        yield "\n".join(rows[:12]).encode()
    text = "\n".join(forms["FORMS"]["korean"][:6])
    yield from (text.encode("cp949"), text.encode("utf-16"), gzip.compress(text.encode(), mtime=0))
    for day in ("2024-03-10", "2024-11-03"):
        yield "\n".join(["time,kWh", *(f"{day} {hour}:00,{n}" for n, hour in enumerate("011234"))]).encode()
    feed = re.sub(
        rb"((?:<IntervalReading>.*?</IntervalReading>){4}).*</IntervalReading>",
        rb"\1",
        forms["green_button"]((1, 9)),
    )
    clock = (
        b"<LocalTimeParameters><dstEndRule>B40E2000</dstEndRule><dstOffset>3600</dstOffset>"
        b"<dstStartRule>360E2000</dstStartRule><tzOffset>-28800</tzOffset></LocalTimeParameters></feed>"
    )
    yield from (feed, feed.replace(b"</feed>", clock))
    start, step = forms["START"], forms["STEP"]
    book = workbook(Data=[["Date", "Time", "kWh"], *([start, n * step, n + 0.5] for n in range(5))])
    yield from (book, zipfile.ZipFile(io.BytesIO(book)).read("xl/worksheets/s1.xml"))


EDGES = [
    *"0 -1 00 24 25 31 60 99 100 1440 1969 2199 9999 86399 4294967296".split(),
    *"1e400 NaN INF -0 +1 .5 ² ٣ 𝟗 ſ İ".split(),
    *"P PT -P1W P1Y1.5S P999999999D -P999999999DT1S 1W PT0.5S True x-a # % 24:00 +19:59 Z kWh pm".split(),
    *("0001-01-01T00:00:00+14:00", "9999-12-31T24:00:00Z", "2031-05-04T09:30:00.Z", "9" * 30, "9" * 4400),
    *("", " ", "\t", "\n", "\u00a0", "\u2003", "\u0085", "<!--c-->", "<?p?>", "<![CDATA[1]]>", '"', "\0"),
]


def mutate(data, max_size, seed):
    """Blind changes rarely leave XML well formed or a date a date, so most go by tokens and elements."""
    draws = random.Random(seed)
    choice = draws.random()
    tokens = list(re.finditer(rb'(?<=>)[^<>]+(?=<)|(?<==")[^"]*' if data[:1] == b"<" else rb"\w+|\W", data))
    if choice < 0.25 or not tokens:
        return atheris.Mutate(data, max_size)
    if choice < 0.75:
        token, edge = draws.choice(tokens), draws.choice(EDGES).encode()
        new = draws.choice([edge, edge, token[0] + edge, edge + token[0], draws.choice(tokens)[0]])
        if draws.random() < 0.3:
            return data.replace(token[0], new)[:max_size]
        return (data[: token.start()] + new + data[token.end() :])[:max_size]
    try:
        root = etree.fromstring(data, etree.XMLParser(resolve_entities=False))
        element, other = draws.choices(list(root.iter("*"))[1:], k=2)
    except (etree.XMLSyntaxError, IndexError):
        lines = data.split(b"\n")
        lines[draws.randrange(len(lines)) : draws.randrange(len(lines) + 1)] = [draws.choice(lines)]
        return b"\n".join(lines)[:max_size]
    draws.choice(
        [
            element.clear,
            lambda: element.getparent().remove(element),
            lambda: element.addnext(copy.deepcopy(element)),
            lambda: element.append(copy.deepcopy(other)),
            lambda: element.append(etree.fromstring('<n xmlns="relative"/>')),
            lambda: element.set("{http://www.w3.org/2001/XMLSchema-instance}nil", "true"),
        ]
    )()
    return etree.tostring(root)[:max_size]


TARGETS = {"decoder": (check_decoder, decoder_seeds, 16384), "meter": (check_meter, meter_seeds, 6000)}


def main(target, folder, *flags):
    check, seeds, longest = TARGETS[target]
    corpus, faults = Path(folder, "corpus"), Path(folder, "faults")
    for each in (corpus, faults):
        each.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(seeds()):
        (corpus / f"seed-{number}").write_bytes(seed)

    def run(data):
        began = time.process_time()
        try:
            check(data)
            assert time.process_time() - began < SLOW_SECONDS
        except KeyboardInterrupt:
            raise
        except BaseException as error:  # a panic in a Rust library is no Exception
            frames = traceback.extract_tb(error.__traceback__)
            place = [frame for frame in frames if "/lib/" not in frame.filename][-1]
            path = faults / f"{type(error).__name__}-{Path(place.filename).stem}-{place.lineno}"
            if not path.exists() or len(data) < path.stat().st_size:
                path.write_bytes(data)

    arguments = [sys.argv[0], str(corpus), f"-max_len={longest}", f"-artifact_prefix={faults}/", *flags]
    atheris.Setup(arguments, run, custom_mutator=mutate)
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
