"""Runs the OpenADR 2.0 cases against one peer, and gathers the results."""

import contextlib
from collections.abc import Callable
from dataclasses import replace

from ..transport import Clock
from . import _schema
from ._as_ven import AsVen
from ._as_vtn import DEFAULT_VEN_ID, AsVtn
from ._cases import Case, cases_for
from ._checks import CHECKS
from ._driver import Driver, start_driver
from ._http import HttpLink
from ._inspector import SCHEMA, SCHEMA_TITLE
from ._link import Link, PeerLostError, SkipError, StopError
from ._message import VEN, VTN, Role
from ._results import Results
from ._rules import RULE_SET
from ._scorecard import Progress, Scorecard, check_selection
from ._session import Session
from ._settings import Settings


async def run_on_vtn(
    address: str, settings: Settings, driver: Driver | None, on_result: Progress | None, clock: Clock
) -> Results:
    if settings.profile == "2.0a":
        raise ValueError("a VTN is judged as 2.0b, which includes its 2.0a service")
    if address.startswith("https:") and settings.credentials is None:
        raise ValueError(f"{address} needs a client certificate; give --cert, --key and --ca")
    _check_settings(settings, VTN)
    session = AsVen(address, settings, _make_link(settings, address), driver, clock)
    return await _Run(session, on_result).run()


async def run_on_ven(
    settings: Settings,
    driver: Driver | None,
    on_listening: Callable[[str], object] | None,
    on_result: Progress | None,
    clock: Clock,
) -> Results:
    if settings.profile == "2.0a" and (settings.xmpp or settings.sign):
        raise ValueError("OpenADR 2.0a has neither XMPP nor signatures")
    if settings.ven_url and not (settings.profile == "2.0a" and settings.ven_id):
        raise ValueError("--ven-url is for a 2.0a push VEN, and needs --profile 2.0a and its --ven-id")
    _check_settings(settings, VEN)
    session = AsVtn(settings, _make_link(settings, None), driver, clock)
    return await _Run(session, on_result, on_listening).run()


def _make_link(settings: Settings, vtn: str | None) -> Link:
    if settings.xmpp is None:
        return HttpLink(settings, listen=vtn is None or settings.push)
    from ._xmpp import XmppLink

    return XmppLink(settings, directory=vtn)


def _check_settings(settings: Settings, role: Role) -> None:
    if settings.business_client or settings.ven_clients or settings.token_url or settings.public:
        raise ValueError("client IDs, --token-url and --public are for OpenADR 3; give --profile 3.0 or 3.1")
    if settings.sign and settings.credentials is None:
        raise ValueError("signing needs a certificate and its key")
    if settings.xmpp and (settings.sign or settings.push):
        raise ValueError(
            "XMPP goes with neither HTTP push nor signing: a server's rewriting breaks signatures"
        )
    if settings.xmpp and settings.credentials is None and not settings.xmpp.component_secret:
        raise ValueError("XMPP always runs over TLS, and needs a certificate")
    checks = [each.id for each in CHECKS.values() if role in each.senders]
    known = [*(each.id for each in cases_for(role)), SCHEMA, *checks]
    testable = _testable_rules(role, "2.0a") | _testable_rules(role, "2.0b")
    check_selection(settings, RULE_SET, role, known, testable)
    _schema.load("2.0b", settings.schema)


def _testable_rules(role: Role, profile: str) -> set[int]:
    in_cases = (each.rules_in(profile) for each in cases_for(role) if profile in each.profiles)
    in_checks = (each.rules for each in CHECKS.values() if each.applies_to(role, profile))
    return {rule for rules in (*in_cases, *in_checks) for rule in rules}


class _Run:
    def __init__(
        self,
        session: Session,
        on_result: Progress | None,
        on_listening: Callable[[str], object] | None = None,
    ) -> None:
        self._session = session
        self._scorecard = Scorecard(session.settings, RULE_SET, on_result)
        self._on_listening = on_listening
        self._peer_is_lost = False

    async def run(self) -> Results:
        session, clock, scorecard = self._session, self._session.clock, self._scorecard
        started, began = clock.now(), clock.monotonic()
        async with contextlib.AsyncExitStack() as stack:
            stack.push_async_callback(session.link.close)
            try:
                await session.link.open(session.receive)
                if self._on_listening:
                    self._on_listening(session.link.address)
                if session.driver:
                    stack.push_async_callback(session.driver.stop)
                    address = session.peer_address if session.peer is VTN else session.link.address
                    await start_driver(session.driver, address)
                await session.ensure_registered()
            except PeerLostError as error:
                self._peer_is_lost = True
                title = f"The {session.peer} can be reached, and the VEN gets registered"
                scorecard.add_case(f"{session.peer.lower()}.contact", title, (), error=str(error))
            for case in self._select_cases():
                await self._run_case(case)
            if isinstance(session, AsVtn) and not self._peer_is_lost:
                with contextlib.suppress(PeerLostError):
                    await session.withdraw_events()
        self._add_message_checks()
        peer, name = self._identify_peer()
        return Results(
            role=session.peer,
            peer=peer,
            name=name,
            profile=session.transcript.profile,
            transport=session.transcript.transport,
            started=started,
            seconds=clock.monotonic() - began,
            cases=tuple(scorecard.results),
            rules=scorecard.rule_outcomes(_testable_rules(session.peer, session.transcript.profile)),
            partly_tested=scorecard.partly_tested(),
            _messages=tuple(session.transcript.messages),
        )

    def _identify_peer(self) -> tuple[str, str]:
        """Return the peer's address or venID, and the name that it gave itself."""
        session = self._session
        if session.peer is VTN:
            return session.peer_address, session.transcript.vtn_id
        registrations = session.received("oadrCreatePartyRegistration", after=0)
        name = registrations[-1].body.text("oadrVenName") if registrations else ""
        return name if name and session.ven_id == DEFAULT_VEN_ID else session.ven_id, name

    def _select_cases(self) -> list[Case]:
        role, transcript = self._session.peer, self._session.transcript
        feeding = self._scorecard.services_to_feed(
            (each.id, each.rules) for each in CHECKS.values() if role in each.senders
        )
        return [
            each
            for each in cases_for(role)
            if transcript.transport in each.transports
            and transcript.profile in each.profiles
            and (each.service in feeding or self._scorecard.is_selected(each.id, each.service, each.rules))
        ]

    async def _run_case(self, case: Case) -> None:
        session = self._session
        covers = case.rules_in(session.transcript.profile)
        if self._peer_is_lost:
            self._scorecard.add_case(
                case.id, case.title, covers, skipped=f"the {session.peer} is out of reach"
            )
            return
        began = session.clock.monotonic()
        session.findings, session.judged, session.cited = [], set(), set()
        skipped = error = ""
        try:
            await (session.ensure_registered_again() if case.last else session.ensure_registered())
            session.case_start = len(session.transcript.messages)
            await case.run(session)
            skipped = self._judge_validity_of_answers()
        except StopError:
            pass
        except SkipError as reason:
            skipped = str(reason)
        except PeerLostError as reason:
            error = str(reason)
            self._peer_is_lost = not await self._peer_still_answers()
        except Exception as reason:  # a driver's fault, or the suite's own, must not cost the other results
            error = f"the case could not run: {str(reason) or type(reason).__name__}"
        if not self._peer_is_lost:
            with contextlib.suppress(PeerLostError):
                await session.clean_up()
        self._scorecard.add_case(
            case.id,
            case.title,
            covers,
            session.findings,
            judged=session.judged,
            skipped=skipped,
            error=error,
            seconds=session.clock.monotonic() - began,
        )

    def _judge_validity_of_answers(self) -> str:
        """Keep a scenario from passing on an invalid answer. Return the reason to skip it, if any.

        A fault in the content fails the scenario. One in the payload element's attributes is usually in
        every message, and would bury all other failures, so it only skips.
        """
        session = self._session
        if any(each.level == "must" for each in session.findings):
            return ""
        answers = session.cited | {
            each.number
            for each in session.transcript.messages[session.case_start :]
            if each.answers or each.name == "oadrCreatedEvent"
        }
        faults = [each for each in session.inspector.findings[SCHEMA] if each.message in answers]
        in_content = [
            each
            for each in faults
            if not (each.path.endswith(f"/{each.payload}") and "attribute" in each.text)
        ]
        session.findings += [replace(each, text=f"the answer is invalid: {each.text}") for each in in_content]
        return f"the answer is invalid by the schema: {faults[0]}" if faults and not in_content else ""

    async def _peer_still_answers(self) -> bool:
        """Tell a VTN that hung on one request from one that is gone."""
        if isinstance(self._session, AsVen) and self._session.registered:
            with contextlib.suppress(PeerLostError):
                await self._session.fetch()
                return True
        return False

    def _add_message_checks(self) -> None:
        inspector, role, profile = (
            self._session.inspector,
            self._session.peer,
            self._session.transcript.profile,
        )
        checks = [
            (each.id, each.title, each.rules) for each in CHECKS.values() if each.applies_to(role, profile)
        ]
        for check_id, title, rules in ((SCHEMA, SCHEMA_TITLE, ()), *checks):
            self._scorecard.add_message_check(
                check_id, title, rules, inspector.findings[check_id], inspector.judged[check_id]
            )
