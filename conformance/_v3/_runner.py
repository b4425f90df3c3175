"""Runs the OpenADR 3 cases against one peer, and gathers the results."""

import contextlib
from collections.abc import Awaitable, Callable

from ...transport import Clock
from .._driver import Driver, start_driver
from .._link import PeerLostError, SkipError, StopError
from .._message import VEN, VTN, Role
from .._results import Finding, Results
from .._scorecard import Progress, Scorecard, check_selection
from .._settings import Settings
from ._as_clients import AsClients
from ._as_server import AsServer
from ._cases import Case, cases_for
from ._checks import CHECKS
from ._rules import RULE_SETS
from ._session import Session

_LOSSES_TO_GIVE_UP = 2  # in a row, since one request can hang where the peer does not


async def run_on_vtn(
    url: str, settings: Settings, driver: Driver | None, on_result: Progress | None, clock: Clock
) -> Results:
    _check_settings(settings, VTN)
    ids = {each.id for each in (settings.business_client, *settings.ven_clients) if each}
    if not settings.public and (settings.business_client is None or len(ids) < 3):
        raise ValueError(
            "an OpenADR 3 VTN is judged through three different clients: give --bl-client-id once and "
            "--ven-client-id twice, or --public for a VTN that asks for no token"
        )
    async with contextlib.AsyncExitStack() as stack:
        session = AsClients(url, settings, clock)
        run = _Run(session, on_result)
        stack.push_async_callback(session.http.close)
        stack.push_async_callback(session.callbacks.listener.close)
        await session.callbacks.open()
        if driver:
            stack.push_async_callback(driver.stop)
            await start_driver(driver, url)
        await run.run_cases(session.sign_in, "The VTN can be reached, and each client gets a token")
    if session.left_behind:
        left = [
            Finding(rules=(), level="advice", text=f"delete these by hand: {', '.join(session.left_behind)}")
        ]
        run.scorecard.add_case("vtn.clean-up", "What the suite made is deleted again", (), left)
    return run.results(url, "", "pull")


async def run_on_ven(
    settings: Settings,
    driver: Driver | None,
    on_listening: Callable[[str], object] | None,
    on_result: Progress | None,
    clock: Clock,
) -> Results:
    _check_settings(settings, VEN)
    if settings.credentials is None and not settings.insecure_http:
        raise ValueError("to listen with TLS the suite needs a certificate and its key")
    async with contextlib.AsyncExitStack() as stack:
        session = AsServer(settings, driver, clock)
        run = _Run(session, on_result)
        stack.push_async_callback(session.http.close)
        stack.push_async_callback(session.listener.close)
        await session.open()
        if on_listening:
            on_listening(session.url)
        if driver:
            stack.push_async_callback(driver.stop)
            await start_driver(driver, session.url)
        await run.run_cases(session.wait_for_ven, "The VEN comes, and lists its events")
    client_id = session.first_client_id
    name = next((str(each.get("venName")) for each in session.objects["ven"].values()), "")
    return run.results(client_id, name, "push" if session.challenges or session.event_callbacks() else "pull")


def _check_settings(settings: Settings, role: Role) -> None:
    if settings.xmpp or settings.sign or settings.push or settings.schema or settings.ven_url:
        raise ValueError("--jid, --sign, --push, --schema and --ven-url are for OpenADR 2.0, not 3")
    profile = str(settings.profile)
    known = [each.id for each in cases_for(role, profile)] + [
        each.id for each in CHECKS if role in each.senders
    ]
    check_selection(settings, RULE_SETS[profile], role, known, _testable_rules(role, profile))


def _testable_rules(role: Role, profile: str) -> set[int]:
    in_checks = {
        each.rule for each in CHECKS if role in each.senders and each.rule in RULE_SETS[profile].rules
    }
    return in_checks | {rule for each in cases_for(role, profile) for rule in each.rules_in(profile)}


class _Run:
    def __init__(self, session: Session, on_result: Progress | None) -> None:
        self._session = session
        self._started, self._began = session.clock.now(), session.clock.monotonic()
        self._losses = 0
        self.scorecard = Scorecard(session.settings, RULE_SETS[session.profile], on_result)

    async def run_cases(self, make_contact: Callable[[], Awaitable[None]], title: str) -> None:
        session, scorecard = self._session, self.scorecard
        try:
            await make_contact()
        except (PeerLostError, SkipError) as error:
            self._losses = _LOSSES_TO_GIVE_UP
            scorecard.add_case(f"{session.peer.lower()}.contact", title, (), error=session.redact(str(error)))
        feeding = scorecard.services_to_feed((each.id, (each.rule,)) for each in session.checks)
        for case in cases_for(session.peer, session.profile):
            if case.service in feeding or scorecard.is_selected(
                case.id, case.service, case.rules_in(session.profile)
            ):
                await self._run_case(case)
        for check in session.checks:
            findings, count = session.check_findings[check.id], session.check_counts[check.id]
            scorecard.add_message_check(check.id, check.title, (check.rule,), findings, count)

    async def _run_case(self, case: Case) -> None:
        session, covers = self._session, case.rules_in(self._session.profile)
        if self._losses >= _LOSSES_TO_GIVE_UP:
            self.scorecard.add_case(
                case.id, case.title, covers, skipped=f"the {session.peer} is out of reach"
            )
            return
        began, losses, self._losses = session.clock.monotonic(), self._losses, 0
        skipped = error = ""
        session.begin_case()
        try:
            await case.run(session)
        except StopError:
            pass
        except SkipError as reason:
            skipped = str(reason)
        except PeerLostError as reason:
            error, self._losses = str(reason), losses + 1
        except Exception as reason:  # a driver's fault, or the suite's own, must not cost the other results
            error = f"the case could not run: {str(reason) or type(reason).__name__}"
        finally:  # on Ctrl-C too
            await session.clean_up()
        skipped = skipped or session.left_out or self._invalid_message()
        self.scorecard.add_case(
            case.id,
            case.title,
            covers,
            session.findings,
            judged=session.judged,
            skipped="" if session.findings else session.redact(skipped),
            error=session.redact(error),
            seconds=session.clock.monotonic() - began,
        )

    def _invalid_message(self) -> str:
        """Return why the case cannot pass, if a message that it judged breaks the schema."""
        session = self._session
        for check in session.checks:
            for each in session.check_findings[check.id] if check.rule in (3006, 3007) else ():
                if each.level == "must" and each.message in session.cited:
                    return f"the answer is invalid by the schema: {each}"
        return ""

    def results(self, peer: str, name: str, transport: str) -> Results:
        session = self._session
        return Results(
            role=session.peer,
            peer=peer,
            name=name,
            profile=session.profile,
            transport=transport,
            started=self._started,
            seconds=session.clock.monotonic() - self._began,
            cases=tuple(self.scorecard.results),
            rules=self.scorecard.rule_outcomes(_testable_rules(session.peer, session.profile)),
            partly_tested=self.scorecard.partly_tested(),
            _messages=tuple(session.messages),
            _rule_set=RULE_SETS[session.profile],
        )
