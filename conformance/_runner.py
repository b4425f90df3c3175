"""Runs the cases against one peer, and gathers the results."""

import contextlib
import fnmatch
from collections.abc import Callable, Iterable, Sequence
from urllib.parse import urlsplit

from ..transport import Clock
from . import _schema
from ._as_ven import AsVen
from ._as_vtn import AsVtn
from ._cases import Case, cases_for
from ._catalogue import list_cases
from ._checks import CHECKS
from ._driver import Driver
from ._http import HttpLink
from ._link import Link, PeerLostError
from ._message import VEN, VTN, Role
from ._results import CaseResult, Finding, Results, name_rules
from ._rules import RULES, SERVICES, UNCHECKED
from ._session import Session, SkipError, StopError
from ._settings import Settings

Progress = Callable[[CaseResult], object]
_MOST_FINDINGS = 20


async def judge_vtn(
    address: str,
    settings: Settings,
    *,
    driver: Driver | None = None,
    on_result: Progress | None = None,
    clock: Clock | None = None,
) -> Results:
    """Play a VEN against the VTN at `address`: its URL, or with `settings.xmpp` its JID or domain.

    A peer's faults, absence included, are in the results. Settings that cannot work raise ValueError.
    """
    if settings.xmpp is None:
        _check_url(address, settings)
    _check(settings, VTN)
    session = AsVen(address, settings, _link(settings, address), driver, clock or Clock())
    return await _Run(session, on_result).run()


async def judge_ven(
    settings: Settings,
    *,
    driver: Driver | None = None,
    on_listening: Callable[[str], object] | None = None,
    on_result: Progress | None = None,
    clock: Clock | None = None,
) -> Results:
    """Play a VTN and judge the VEN that comes. `on_listening` gets the address to point it at."""
    _check(settings, VEN)
    session = AsVtn(settings, _link(settings, None), driver, clock or Clock())
    return await _Run(session, on_result, on_listening).run()


def _link(settings: Settings, vtn: str | None) -> Link:
    if settings.xmpp is None:
        return HttpLink(settings, listen=vtn is None or settings.push)
    from ._xmpp import XmppLink

    return XmppLink(settings, directory=vtn)


def _check_url(url: str, settings: Settings) -> None:
    try:
        parts = urlsplit(url)
        sound = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        sound = False
    if not sound:
        raise ValueError(f"{url!r} is not a URL such as https://vtn.example.com/prefix")
    if parts.scheme == "http" and not settings.insecure_http:
        raise ValueError(f"{url} has no TLS; use https, or allow it with --insecure-http")
    if parts.scheme == "https" and settings.credentials is None:
        raise ValueError(f"{url} needs a client certificate; give --cert, --key and --ca")


def _check(settings: Settings, role: Role) -> None:
    if settings.sign and settings.credentials is None:
        raise ValueError("signing needs a certificate and its key")
    if settings.xmpp and (settings.sign or settings.push):
        raise ValueError(
            "XMPP goes with neither HTTP push nor signing: a server's rewriting breaks signatures"
        )
    if settings.xmpp and settings.credentials is None and not settings.xmpp.component_secret:
        raise ValueError("XMPP always runs over TLS, and needs a certificate")
    for rule in settings.rules:
        if rule not in RULES or rule in UNCHECKED:
            reason = UNCHECKED.get(rule, "It does not exist, or does not show on the wire.")
            raise ValueError(f"rule {rule} is not checked. {reason}")
    for service in settings.services:
        if service not in SERVICES:
            raise ValueError(f"there is no service {service!r}; choose from {', '.join(SERVICES)}")
    known = [each.id for each in list_cases() if role in each.roles]
    for pattern in settings.cases:
        if not fnmatch.filter(known, pattern):
            raise ValueError(
                f"no case for a {role} matches {pattern!r}; `negawatt conformance cases` lists them"
            )
    if settings.rules and not (
        settings.cases or settings.services or set(settings.rules) & testable_rules(role)
    ):
        raise ValueError(f"the suite does not check {name_rules(settings.rules)} on a {role}")
    _schema.load("2.0b", settings.schema)


async def _start(driver: Driver, address: str) -> None:
    try:
        await driver.start(address)
    except Exception as error:
        raise ValueError(f"the driver could not start: {str(error) or type(error).__name__}") from error


def testable_rules(role: Role) -> set[int]:
    return {rule for each in list_cases() if role in each.roles for rule in each.rules}


class _Run:
    def __init__(
        self,
        session: Session,
        on_result: Progress | None,
        on_listening: Callable[[str], object] | None = None,
    ) -> None:
        self._session = session
        self._settings = session.settings
        self._on_result = on_result
        self._on_listening = on_listening
        self._results: list[CaseResult] = []
        self._judged: set[int] = set()
        self._lost = ""

    async def run(self) -> Results:
        session, clock = self._session, self._session.clock
        started, began = clock.now(), clock.monotonic()
        async with contextlib.AsyncExitStack() as stack:
            stack.push_async_callback(session.link.close)
            try:
                await session.link.open(session.receive)
                if self._on_listening:
                    self._on_listening(session.link.address)
                if session.driver:
                    stack.push_async_callback(session.driver.stop)
                    await _start(session.driver, session.peer_address or session.link.address)
                await session.ensure_registered()
            except PeerLostError as error:
                self._lost = str(error)
                title = f"The {session.peer} can be reached, and the VEN gets registered"
                self._add(self._conclude(f"{session.peer.lower()}.contact", title, (), [], error=self._lost))
            for case in self._selection():
                if session.transcript.transport in case.transports:
                    self._add(await self._run(case))
            if isinstance(session, AsVtn) and not self._lost:
                with contextlib.suppress(PeerLostError):
                    await session.withdraw_events()
        self._add_message_checks()
        return Results(
            role=session.peer,
            peer=session.peer_address if session.peer is VTN else session.ven_id,
            transport=session.transcript.transport,
            started=started,
            seconds=clock.monotonic() - began,
            cases=tuple(self._results),
            rules=self._rule_outcomes(),
            _messages=tuple(session.transcript.messages),
        )

    def _is_selected(self, case_id: str, service: str | None, rules: Iterable[int]) -> bool:
        chosen = self._settings
        services = {service} if service else {RULES[each].service for each in rules} or {"general"}
        return (
            not (chosen.rules or chosen.services or chosen.cases)
            or bool(services & set(chosen.services) or set(rules) & set(chosen.rules))
            or any(fnmatch.fnmatch(case_id, each) for each in chosen.cases)
        )

    def _selection(self) -> list[Case]:
        """A message check needs traffic, so choosing one brings in the cases of its service."""
        chosen, role = self._settings, self._session.peer
        feeding = {
            RULES[rule].service
            for check in CHECKS.values()
            if role in check.senders
            for rule in check.rules
            if rule in chosen.rules or any(fnmatch.fnmatch(check.id, each) for each in chosen.cases)
        }
        return [
            each
            for each in cases_for(role)
            if each.service in feeding or self._is_selected(each.id, each.service, each.rules)
        ]

    async def _run(self, case: Case) -> CaseResult:
        session = self._session
        if self._lost:
            return self._conclude(
                case.id, case.title, case.rules, [], skipped=f"the {session.peer} is out of reach"
            )
        began = session.clock.monotonic()
        session.findings, session.judged = [], set()
        skipped = error = ""
        try:
            await (session.ensure_registered_again() if case.last else session.ensure_registered())
            session.case_start = len(session.transcript.messages)
            await case.run(session)
        except StopError:
            pass
        except SkipError as reason:
            skipped = str(reason)
        except PeerLostError as reason:
            error = str(reason)
            self._lost = "" if await self._peer_still_answers() else error
        except Exception as reason:  # a driver's fault, or the suite's own, must not cost the other results
            error = f"the case could not run: {str(reason) or type(reason).__name__}"
        if not self._lost:
            with contextlib.suppress(PeerLostError):
                await session.clean_up()
        self._judged |= session.judged
        seconds = session.clock.monotonic() - began
        judged = tuple(each for each in case.rules if each in session.judged)
        return self._conclude(
            case.id,
            case.title,
            case.rules,
            session.findings,
            skipped=skipped,
            error=error,
            seconds=seconds,
            judged=judged,
        )

    async def _peer_still_answers(self) -> bool:
        """Whether one request hung, and not the VTN."""
        if isinstance(self._session, AsVen) and self._session.registered:
            with contextlib.suppress(PeerLostError):
                await self._session.fetch()
                return True
        return False

    def _conclude(
        self,
        case_id: str,
        title: str,
        covers: tuple[int, ...],
        findings: Sequence[Finding],
        *,
        skipped: str = "",
        error: str = "",
        seconds: float = 0,
        judged: tuple[int, ...] | None = None,
        passed: str = "",
    ) -> CaseResult:
        broken = [each for each in findings if each.level == "must" or self._settings.strict]
        shown = broken or findings
        detail = str(shown[0]) + (f" (and {len(shown) - 1} more)" if len(shown) > 1 else "") if shown else ""
        rules = covers if skipped or judged is None else judged
        if broken or error:
            rules = tuple(sorted({rule for each in broken for rule in each.rules}))
        elif findings:
            detail = f"should: {detail}"
        return CaseResult(
            id=case_id,
            title=title,
            outcome="fail" if broken or error else "skip" if skipped else "pass",
            detail="; ".join(filter(None, (detail, error or skipped))) or passed,
            rules=rules,
            covers=covers,
            findings=tuple(findings[:_MOST_FINDINGS]),
            seconds=seconds,
        )

    def _add(self, result: CaseResult) -> None:
        self._results.append(result)
        if self._on_result:
            self._on_result(result)

    def _add_message_checks(self) -> None:
        """Every fault in a message is reported, whatever was selected. The rest only if selected."""
        inspector = self._session.inspector
        for check in list_cases():
            if not check.id.startswith("message.") or self._session.peer not in check.roles:
                continue
            count, findings = inspector.judged[check.id], inspector.findings[check.id]
            if findings or self._is_selected(check.id, None, check.rules):
                self._judged.update(check.rules if count else ())
                result = self._conclude(
                    check.id,
                    check.title,
                    check.rules,
                    findings,
                    passed=f"held in {count} message{'s' * (count > 1)}",
                    skipped="" if count else "no message in this run gave it anything to judge",
                )
                self._add(result)

    def _rule_outcomes(self) -> dict[int, str]:
        outcomes = {
            rule: "pass" if rule in self._judged else "skip"
            for rule in sorted(testable_rules(self._session.peer))
        }
        findings = [each for result in self._results for each in result.findings]
        for each in sorted(findings, key=lambda each: each.level == "must"):
            outcomes |= dict.fromkeys(
                each.rules, "fail" if each.level == "must" or self._settings.strict else "warn"
            )
        return outcomes
