"""The XML signature of any message that has one."""

from datetime import timedelta

from .._message import BOTH, Message
from .._signature import ALGORITHMS, algorithm, digest_faults, value_verifies
from .._transcript import Transcript
from .._xml import Node
from ._registry import Verdicts, check

_REPLAY = "Object/SignatureProperties/SignatureProperty/ReplayProtect"
_IN_TRANSIT = timedelta(minutes=5)  # the profile sets no limit, so only a time that is plainly old is wrong


def _signatures(message: Message) -> list[Node]:
    # An XMPP server rewrites the XML, so only over HTTP do we see the bytes that were signed.
    return [] if message.root is None or message.headers is None else Node(message.root).all("Signature")


@check(514, BOTH)
def signature_present(message: Message, transcript: Transcript) -> Verdicts:
    """In high security, every 2.0b payload is signed."""
    if transcript.signed and message.profile == "2.0b" and not message.provoked:
        yield _signatures(message), message.body, f"{message.name} is not signed"


@check(514, BOTH)
def signature_algorithms(message: Message, transcript: Transcript) -> Verdicts:
    """A signature uses the listed algorithms."""
    for signature in _signatures(message):
        for name, allowed in ALGORITHMS.items():
            for method in signature.all(f"SignedInfo//{name}"):
                yield (
                    algorithm(method) in allowed,
                    method,
                    f"{algorithm(method)!r} is not among those allowed",
                )


@check(514, BOTH)
def signature_digests(message: Message, transcript: Transcript) -> Verdicts:
    """A signature's digests match the payload as it was sent."""
    for signature in _signatures(message):
        assert message.root is not None
        faults = digest_faults(message.root, signature)
        yield not faults, *(faults[0] if faults else (signature, ""))


@check(514, BOTH)
def signature_value(message: Message, transcript: Transcript) -> Verdicts:
    """A signature verifies with the certificate in it."""
    for signature in _signatures(message):
        if (valid := value_verifies(signature)) is not None:
            yield valid, signature.one("SignatureValue"), "the signature does not verify with its certificate"


@check(514, BOTH)
def replay_protection(message: Message, transcript: Transcript) -> Verdicts:
    """A signature has ReplayProtect, with the time of sending and a new nonce."""
    for signature in _signatures(message):
        replay = signature.one(_REPLAY)
        yield replay, signature, "the signature has no ReplayProtect"
        if replay:
            sent, nonce = replay.time("timestamp"), replay.text("nonce")
            fresh = sent and abs(message.time - sent) <= _IN_TRANSIT + transcript.skew
            yield fresh, replay.one("timestamp"), f"{replay.text('timestamp')!r} is not the time of sending"
            earlier = (
                each
                for old in transcript.messages[-50:]
                if old.raw != message.raw
                for each in _signatures(old)
            )
            new = nonce and all(each.text(f"{_REPLAY}/nonce") != nonce for each in earlier)
            yield new, replay.one("nonce"), "the nonce is empty, or was used before"
