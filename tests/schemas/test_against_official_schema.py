"""The Alliance's XSDs and other stacks' messages are the oracle for the codec and our XSDs."""

import copy
import random
import re
from datetime import datetime

import pytest
import xmlschema
from lxml import etree
from messages import KINDS, distribute, draw, event
from reference import assert_officially_valid, official_schema, shared_files

from negawatt import schemas
from negawatt.schemas import DecodeError, Profile, decode, encode
from negawatt.schemas._xsd import render

OPAQUE = {"feed", "FeatureCollection", "Signature"}
VALUES = [
    *("", " ", "x", "x-", "x-a b", " x-a ", "0", "1", "-1", "+7", "101", "200", " 200", "1234", "4294967296"),
    *(
        "1.5",
        "1e3",
        ".5",
        "NaN",
        "INF",
        "inf",
        "1_0",
        "true",
        "True",
        " false ",
        "never",
        " always",
        "optIn ",
    ),
    *("P", "PT", "P1H", "1W", "P1W", "-PT5M", "PT1.5S", " PT1S", "P1Y2M3DT4H5M6S", "pt1s", "PT1M1H"),
    *("2031-05-04T09:30:00", "2031-05-04T24:00:00Z", "2031-02-30T00:00:00Z", "2031-05-04T09:30:00+00:00"),
    *(" 2031-05-04T09:30:00.123456789Z ", "2031-05-04", "k", " k", "K", "W", "J/s", "USD", "usd", "BYN"),
    *(
        "product",
        "level",
        "simple",
        "RealPower",
        "currency",
        "Direct  Read",
        "http://a b/%zz",
        "2.0a",
        "xmpp",
    ),
]


def local(element):
    return etree.QName(element).localname


def meaning(text):
    """One form for all the spellings of a number, time or duration, worked out without the codec."""
    text = text.strip()
    if span := re.fullmatch(r"PT(?:(\d+)H)?(?:(\d+)M)?(?:(\d+)S)?", text):
        return sum(int(n) * unit for n, unit in zip(span.groups("0"), (3600, 60, 1), strict=True)), "s"
    for read in (
        float,
        lambda t: datetime.fromisoformat(t.removesuffix("Z")),
        {"true": 1.0, "false": 0.0}.__getitem__,
    ):
        try:
            return read(text)
        except (ValueError, KeyError):
            pass
    return text


def content(xml):
    """Each value in the payload, in order, with its path."""
    payload = etree.fromstring(xml, etree.XMLParser(remove_comments=True))
    while local(payload) in ("oadrPayload", "oadrSignedObject"):
        payload = payload[-1]
    tree = etree.ElementTree(copy.deepcopy(payload))
    return [(tree.getelementpath(e), meaning(e.text)) for e in tree.iter() if (e.text or "").strip()]


@pytest.mark.parametrize("path", shared_files("openadr2/payloads/*-valid/*.xml"))
def test_valid_samples_survive_the_round_trip(path):
    original = path.read_bytes()
    message = decode(original, strict=True)
    written = encode(message, profile=schemas.profile_of(schemas.parse(original)))
    assert_officially_valid(written)
    assert content(written) == content(original)
    assert decode(written, strict=True) == message


@pytest.mark.parametrize("path", shared_files("openadr2/payloads/*-invalid/*.xml"))
def test_invalid_samples_are_refused_with_their_place(path):
    with pytest.raises(DecodeError) as refusal:
        decode(path.read_bytes(), strict=True)
    assert refusal.value.line and refusal.value.path.startswith("/oadr:")


@pytest.mark.parametrize("kind", KINDS)
def test_field_fault_08_whatever_we_encode_is_valid_and_reads_back(kind):
    for seed in range(40):
        message = draw(kind, random.Random(seed))
        written = encode(message)
        assert_officially_valid(written)
        again = decode(written, strict=True)
        assert again == message
        assert encode(again) == written


def test_all_23_payloads_are_declared():
    assert len(KINDS) == 23


def mutate(root, chance, donors):
    elements = [
        e
        for e in root.iterdescendants()
        if not any(local(a) in OPAQUE for a in (e, *e.iterancestors()))
        and "components" not in map(local, e.iterancestors())
    ]
    element = chance.choice(elements)
    leaves = [e for e in elements if not len(e)] or elements
    match chance.randrange(10):
        case 0:
            element.getparent().remove(element)
        case 1:
            element.addnext(copy.deepcopy(element))
        case 2 if element.getnext() is not None:
            element.getnext().addnext(element)
        case 3:
            element.addnext(copy.deepcopy(chance.choice(donors)))
        case 4:
            element.tag = chance.choice(donors).tag
        case 5:
            element.set(chance.choice(["Id", "{urn:x}y", f"{{{root.nsmap['ei']}}}schemaVersion"]), "2.0b")
        case 6:
            element.clear()
        case _:
            chance.choice(leaves if chance.random() < 0.9 else elements).text = chance.choice(VALUES)


def sample(profile, chance):
    if profile is Profile.B:
        weights = [
            8 if re.search("Distribute|RegisterRe|UpdateRe|Create[OR]", k.__name__) else 1 for k in KINDS
        ]
        return draw(chance.choices(KINDS, weights)[0], chance)
    signal = schemas.Signal(
        name="simple", type="product", signal_id="s", current_value=0, intervals=event().signals[0].intervals
    )
    target = draw(schemas.Target, chance)
    events = distribute(event(signal, target=target, ramp_up=signal.duration, priority=1, test_event="x"))
    others = [draw(kind, chance) for kind in (schemas.CreatedEvent, schemas.RequestEvent, schemas.Response)]
    return chance.choice([events, events, events, *others])


@pytest.mark.parametrize(("profile", "seeds"), [(Profile.B, 200), (Profile.A, 40)])
def test_our_xsd_and_decoder_agree_with_the_official_schema_on_mutated_messages(profile, seeds):
    official, ours = official_schema(profile), etree.XMLSchema(file=str(schemas.schema_path(profile)))
    verdicts = []
    for seed in range(seeds):
        chance = random.Random(seed)
        original = etree.fromstring(encode(sample(profile, chance), profile=profile))
        donors = [e for e in original.iterdescendants() if local(e) not in {*OPAQUE, "components"}]
        for _ in range(25):
            root = copy.deepcopy(original)
            mutate(root, chance, donors)
            xml = etree.tostring(root)
            root = etree.fromstring(xml)
            expected = official.validate(root)
            assert ours.validate(root) == expected, f"{official.error_log}{ours.error_log}\n{xml}"
            if expected:
                assert_officially_valid(encode(decode(xml, strict=True), profile=profile))
            else:
                assert schemas.validate(xml, strict=True)
            verdicts.append(expected)
    assert 0.1 < sum(verdicts) / len(verdicts) < 0.9


@pytest.mark.parametrize("profile", [Profile.A, Profile.B])
def test_the_xsd_files_follow_the_declarations(profile):
    files = {path.name: path.read_bytes() for path in schemas.schema_path(profile).parent.iterdir()}
    assert files == render(profile), "run: python -m negawatt.schemas._xsd"


def test_a_second_validator_accepts_our_xsd():
    schema = xmlschema.XMLSchema(schemas.schema_path())
    written = encode(distribute())
    assert schema.is_valid(written)
    assert not schema.is_valid(written.replace(b"PT1H", b"1 hour"))
