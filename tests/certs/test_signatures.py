"""XML signatures, against xmlsec1 and against tampering."""

import copy
import subprocess
from datetime import UTC, datetime, timedelta

import pki
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lxml import etree
from reference import assert_officially_valid, shared_files, system_program

from negawatt.certs import SignatureError, Signer, Verifier
from negawatt.schemas import Poll, decode, encode

POLL = Poll(ven_id="ven-1 <한> &\r")
OADR = "http://openadr.org/oadr-2.0b/2012/07"
EI = "http://docs.oasis-open.org/ns/energyinterop/201110"
DS = "http://www.w3.org/2000/09/xmldsig#"
MORE = "http://www.w3.org/2001/04/xmldsig-more#"
C14N = "http://www.w3.org/TR/2001/REC-xml-c14n-20010315"
SHA256 = "http://www.w3.org/2001/04/xmlenc#sha256"


@pytest.fixture(params=["rsa", "ec"])
def own(request):
    return pki.vtn() if request.param == "rsa" else pki.ven()


def xmlsec1(*arguments, xml):
    command = [system_program("xmlsec1"), *arguments, "--id-attr:Id", f"{OADR}:oadrSignedObject", "-"]
    return subprocess.run(command, input=xml, capture_output=True)


def by_xmlsec1(own, *, form=C14N, method=None, digest=SHA256, references=("#o", "#p"), nonce="n"):
    """Indented, under a default namespace and xml:lang, with a comment: all that upsets canonical forms."""
    enveloped = f'<Transforms><Transform Algorithm="{DS}enveloped-signature"/></Transforms>'
    transform = "" if form == C14N else f'<Transforms><Transform Algorithm="{form}"/></Transforms>'
    listed = "".join(
        f'<Reference URI="{uri}">{transform if uri else enveloped}<DigestMethod Algorithm="{digest}"/>'
        "<DigestValue/></Reference>"
        for uri in references
    )
    method = method or f"{MORE}{'rsa' if own.kind == 'rsa' else 'ecdsa'}-sha256"
    template = f"""<oadrPayload xmlns="{OADR}" xmlns:o="{OADR}" xmlns:unused="urn:x" xml:lang="en">
      <Signature xmlns="{DS}">
        <SignedInfo><!-- note -->
          <CanonicalizationMethod Algorithm="{form}"/><SignatureMethod Algorithm="{method}"/>{listed}
        </SignedInfo>
        <SignatureValue/><KeyInfo><X509Data/></KeyInfo>
        <Object Id="p"><SignatureProperties><SignatureProperty Target="#o">
          <ReplayProtect xmlns="{OADR}/xmldsig-properties">
            <timestamp>{datetime.now(UTC):%Y-%m-%dT%H:%M:%S}Z</timestamp><nonce>{nonce}</nonce>
          </ReplayProtect>
        </SignatureProperty></SignatureProperties></Object>
      </Signature>
      <oadrSignedObject o:Id="o">
        <oadrPoll><venID xmlns="{EI}">ven<!-- x -->-1</venID></oadrPoll>
      </oadrSignedObject>
    </oadrPayload>"""
    result = xmlsec1("--sign", "--privkey-pem", f"{own.key},{own.cert}", xml=template.encode())
    assert result.returncode == 0, result.stderr
    return etree.fromstring(result.stdout)


def signed():
    return etree.fromstring(Signer(pki.ven()).sign(encode(POLL)))


def test_field_fault_28_xmlsec1_verifies_ours(own):
    xml = Signer(own).sign(encode(POLL))
    assert_officially_valid(xml)
    assert xmlsec1("--verify", "--trusted-pem", own.ca, xml=xml).returncode == 0
    assert xmlsec1("--verify", "--trusted-pem", own.ca, xml=xml.replace(b"ven-1", b"ven-2")).returncode != 0


@pytest.mark.parametrize("path", shared_files("openadr2/payloads/2.0b-valid/*Distribute*"))
def test_xmlsec1_verifies_our_signature_on_real_messages(path):
    message = decode(path.read_bytes())
    xml = Signer(pki.ven()).sign(encode(message))
    assert xmlsec1("--verify", "--trusted-pem", pki.ven().ca, xml=xml).returncode == 0
    assert decode(Verifier().verify(etree.fromstring(xml)).payload) == message


@pytest.mark.parametrize(
    "variant",
    [
        {},
        {"form": f"{C14N}#WithComments"},
        {"form": "http://www.w3.org/2001/10/xml-exc-c14n#"},
        {"references": ("", "#p")},
    ],
    ids=["plain", "comments", "exclusive", "enveloped"],
)
def test_field_fault_28_we_verify_xmlsec1s(own, variant):
    verified = Verifier().verify(by_xmlsec1(own, **variant))
    assert (verified.payload.findtext(".//{*}venID"), verified.chain[0]) == ("ven-1", own.certificate)


@pytest.mark.parametrize("variant", [{"method": f"{DS}rsa-sha1"}, {"digest": f"{DS}sha1"}])
def test_sha1_only_when_allowed(variant):
    root = by_xmlsec1(pki.vtn(), **variant)
    with pytest.raises(SignatureError, match="SHA-1"):
        Verifier().verify(root)
    assert Verifier(allow_sha1=True).verify(root).nonce == "n"


@pytest.mark.parametrize(
    ("variant", "words"),
    [
        ({"references": ["#o"]}, "ReplayProtect"),
        ({"references": ["#p"]}, "does not cover"),
        ({"nonce": ""}, "no nonce"),
    ],
)
def test_a_true_signature_that_covers_too_little(variant, words):
    with pytest.raises(SignatureError, match=words):
        Verifier().verify(by_xmlsec1(pki.ven(), **variant))


@pytest.mark.parametrize("forged_id", ["oadrSignedObject", "another", None])
@pytest.mark.parametrize(
    "hiding_place", ["{*}Signature", "{*}Signature/{*}KeyInfo", "{*}oadrSignedObject", "."]
)
def test_a_moved_signed_object_vouches_for_no_other(forged_id, hiding_place):
    root = signed()
    true = root[1]
    forged = copy.deepcopy(true)
    forged.find(".//{*}venID").text = "forged"
    forged.attrib.clear()
    if forged_id:
        forged.set(f"{{{OADR}}}Id", forged_id)
    root.replace(true, forged)
    root.find(hiding_place).append(true)
    with pytest.raises(SignatureError):
        Verifier().verify(root)


def test_a_fresh_unsigned_stamp_does_not_revive_an_old_message():
    old = etree.fromstring(Signer(pki.ven()).sign(encode(POLL), now=datetime.now(UTC) - timedelta(hours=1)))
    fresh = signed().find(".//{*}Object")
    fresh.attrib.clear()
    old[0].insert(3, fresh)
    with pytest.raises(SignatureError, match="s ago"):
        Verifier().verify(old)


def test_xmlsec1_verifies_what_is_signed_from_a_kept_template():
    signer = Signer(pki.ven())
    for ven_id in ("a", "b", "c d\n", "100%s"):
        xml = signer.sign(encode(Poll(ven_id=ven_id)))
        assert decode(Verifier().verify(etree.fromstring(xml)).payload).ven_id == ven_id
        assert xmlsec1("--verify", "--trusted-pem", pki.ven().ca, xml=xml).returncode == 0


def test_the_window_holds_both_ways():
    root, verifier = signed(), Verifier(window=timedelta(minutes=1))
    sent = Verifier().verify(root).sent
    for seconds, words in [(61, "61 s ago"), (-61, "61 s in the future")]:
        with pytest.raises(SignatureError, match=words):
            verifier.verify(root, now=sent + timedelta(seconds=seconds))
    assert verifier.verify(root, now=sent + timedelta(seconds=60))


def test_a_signature_without_a_certificate_is_checked_with_the_peers():
    root = signed()
    root[0].remove(root.find(".//{*}KeyInfo"))
    assert Verifier().verify(root, certificate=pki.ven().certificate)
    for certificate in (None, pki.ven("other").certificate, pki.vtn().certificate):
        with pytest.raises(SignatureError):
            Verifier().verify(root, certificate=certificate)


@settings(max_examples=400)
@given(
    st.integers(0, 40),
    st.sampled_from(["text", "attribute", "remove", "double", "child"]),
    st.text("A=#1 é", max_size=6),
)
def test_no_mutation_crashes_the_verifier_or_changes_what_it_returns(position, change, text):
    root = signed()
    elements = list(root.iter())[1:]
    element = elements[position % len(elements)]
    if change == "text":
        element.text = text
    elif change == "attribute":
        element.set(next(iter(element.attrib), "Id"), text)
    elif change == "remove":
        element.getparent().remove(element)
    elif change == "double":
        element.addnext(copy.deepcopy(element))
    else:
        element.append(etree.Comment("c") if text else etree.Element("x"))
    try:
        verified = Verifier().verify(root)
    except SignatureError:
        return
    assert decode(verified.payload) == POLL
