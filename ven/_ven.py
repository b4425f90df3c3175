"""`Ven`: its settings, the choice of a client for its profile, and its start and stop."""

import asyncio
import contextlib
import functools
import os
import random
import signal
from collections.abc import Callable, Iterable
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any, Protocol, Self

from ..certs import Credentials
from ..schemas import CreatePartyRegistration, Profile, Target, encode
from ..transport import Clock, HttpClient, Limits, SimulatedClock, Trace, Wire, XmppAccount
from ..transport._json_client import JsonClient, OAuthSettings
from ._decorators import resolve_signal
from ._model._points import Catalog
from ._model._scope import Scope
from ._operations import Operations, as_tuple
from ._runtime._client import Client
from ._runtime._context import Context, Setup, empty_context
from ._runtime._lifecycle import Runtime
from ._runtime._store import StateError, StateInUseError
from ._types import Push, Resource
from ._v2._link import Link
from ._v2._protocol import Settings
from ._v2._send_loop import V2Client
from ._v3._api import VtnApi
from ._v3._client import V3Client, V3Settings
from ._v3._webhook import WebhookListener

_ZERO = timedelta(0)


class Device(Protocol):
    """A bundle of handlers, for `Ven.attach`."""

    def attach(self, ven: "Ven", /) -> object:
        """Add the handlers to the VEN."""


class Ven(Operations):
    """An OpenADR client. It registers, polls, answers and reports until stopped, through any outage.

    docs/ven.md explains each setting. The methods that are not async may be called from any thread, and what
    they queue for the VTN is in the state file when they return, unless the disk is full.

    Raises ValueError for settings that are out of range or do not fit each other.
    """

    def __init__(
        self,
        url: str | None = None,
        *,
        name: str | None = None,
        credentials: Credentials | None = None,
        insecure_http: bool = False,
        ca: str | os.PathLike[str] | None = None,
        basic_auth: tuple[str, str] | None = None,
        bearer_token: str | None = None,
        http_proxy: str | None = None,
        client_id: str | None = None,
        client_secret: str | None = None,
        token_url: str | None = None,
        scope: str | None = None,
        state: str | os.PathLike[str] | None = None,
        ven_id: str | None = None,
        vtn_id: str | None = None,
        registration_id: str | None = None,
        push: Push | None = None,
        xmpp: XmppAccount | None = None,
        profile: Profile | None = None,
        report_only: bool = False,
        resources: Iterable[Resource | str] = (),
        groups: Iterable[str] = (),
        properties: Target | None = None,
        market_contexts: Iterable[str] = (),
        signals: Iterable[str] = (),
        act_on_test_events: bool = False,
        sign: bool = False,
        verify: bool = False,
        strict: bool = False,
        limits: Limits | None = None,
        trace: Trace | None = None,
        poll_interval: timedelta | None = None,
        poll_jitter: float = 0.1,
        request_timeout: timedelta = timedelta(seconds=30),
        longest_backoff: timedelta = timedelta(minutes=1),
        register_again_after: timedelta | None = timedelta(minutes=1),
        handler_timeout: timedelta = timedelta(seconds=10),
        buffer_size: int = 100_000,
        save_readings_every: timedelta = timedelta(minutes=15),
        replace_damaged_state: bool = False,
        follow_vtn_time: bool = True,
        clock: Clock | None = None,
        seed: int | None = None,
    ) -> None:
        for setting, span in (
            ("poll_interval", poll_interval),
            ("longest_backoff", longest_backoff),
            ("handler_timeout", handler_timeout),
        ):
            if span is not None and span <= _ZERO:
                raise ValueError(f"{setting} must be above zero, not {span}")
        if save_readings_every < _ZERO:
            raise ValueError(f"save_readings_every cannot be negative, as {save_readings_every} is")
        if not 0 <= poll_jitter <= 1:
            raise ValueError(f"poll_jitter is a share of the interval, from 0 to 1, not {poll_jitter}")
        if buffer_size < 100:  # rule 510
            raise ValueError(f"buffer_size must be 100 readings or more, not {buffer_size}")
        profile = Profile(profile) if profile else None if client_id else Profile.B
        is_v3 = profile not in (Profile.A, Profile.B)
        if name is None and client_id is None:
            raise ValueError("give the VEN's name, or under OpenADR 3 its client_id")
        name = (client_id or "") if name is None else name
        if is_v3 and (xmpp or sign or verify or registration_id or vtn_id):
            raise ValueError("OpenADR 3 has no XMPP, signatures, registration_id or vtn_id")
        if not is_v3 and (client_id or client_secret or token_url or scope):
            raise ValueError(
                f"client_id, client_secret, token_url and scope are for OpenADR 3, not {profile}"
            )
        if (registration_id or profile is Profile.A) and not ven_id:
            raise ValueError("a VEN that is registered out of band, as every 2.0a VEN is, needs its ven_id")
        if profile is Profile.A and (xmpp or sign or verify or report_only):
            raise ValueError("OpenADR 2.0a has no XMPP, signatures or reports; use the profile 2.0b")
        if xmpp and (ca or basic_auth or bearer_token or http_proxy):
            raise ValueError("ca, basic_auth, bearer_token and http_proxy are for HTTP, not XMPP")
        is_behind_proxy = (
            is_v3 and push and push.address
        )  # a webhook needs no client certificate to be checked
        if push and not (credentials or is_behind_proxy) and (push.address or url or "").startswith("https:"):
            raise ValueError("a VEN that takes pushes over https:// needs credentials of its own")
        properties = properties or Target()
        if groups := as_tuple(groups):
            ids, names = properties.group_ids + groups, properties.group_names + groups
            properties = replace(properties, group_ids=ids, group_names=names)
        declared = [each if isinstance(each, Resource) else Resource(each) for each in as_tuple(resources)]
        own_scope = Scope(
            resources={each.resource_id: each for each in declared},
            properties=properties,
            market_contexts=as_tuple(market_contexts),
            other_signals=frozenset(resolve_signal(each)[0] for each in as_tuple(signals)),
        )
        clock = clock or Clock()
        if limits is None and isinstance(clock, SimulatedClock):
            limits = Limits(rate=0)
        wire = Wire(
            credentials, strict=strict, sign=sign, verify=verify, limits=limits, trace=trace, partial=True
        )
        http: dict[str, Any] = {
            "insecure_http": insecure_http,
            "timeout": request_timeout,
            "ca": ca,
            "basic_auth": basic_auth,
            "bearer_token": bearer_token,
            "http_proxy": http_proxy,
        }
        make_client: Callable[[Context], Client]
        self._link: Link | VtnApi
        if is_v3:
            oauth = OAuthSettings.of(client_id, client_secret, token_url, scope)
            json_client = JsonClient(wire, credentials, oauth=oauth, clock=clock, trace=trace, **http)
            self._link = api = VtnApi(url, json_client, profile, strict=strict)
            make_client = functools.partial(
                V3Client,
                api=api,
                listener=WebhookListener(push, json_client, secure=api.is_secure) if push else None,
                settings=V3Settings(
                    name=name,
                    ven_id=ven_id,
                    report_only=report_only,
                    poll_interval=poll_interval,
                    poll_jitter=poll_jitter,
                    longest_backoff=longest_backoff,
                ),
            )
        else:
            assert profile is not None
            request = CreatePartyRegistration(
                ven_name=name,
                ven_id=ven_id,
                registration_id=registration_id,
                profile=profile,
                report_only=report_only,
                xml_signature=sign,
            )
            encode(request)  # a name that XML cannot carry fails here
            xml_client = HttpClient(wire, credentials, **http)
            self._link = link = Link(url, xml_client, profile=profile, verifies=verify, push=push, xmpp=xmpp)
            make_client = functools.partial(
                V2Client,
                link=link,
                registration_request=request,
                settings=Settings(
                    vtn_id=vtn_id,
                    poll_interval=poll_interval,
                    poll_jitter=poll_jitter,
                    longest_backoff=longest_backoff,
                    register_again_after=register_again_after,
                    strict=strict,
                    values_per_message=200 if xmpp else 500,  # XMPP servers limit a stanza, often to 256 KiB
                ),
            )
        setup = Setup(
            path=Path(state) if state else None,
            scope=own_scope,
            catalog=Catalog(buffer_size),
            clock=clock,
            rng=random.Random(seed),
            make_client=make_client,
            readings_per_point=buffer_size,
            save_readings_every=save_readings_every,
            replace_damaged_state=replace_damaged_state,
            act_on_test_events=act_on_test_events,
            follow_vtn_time=follow_vtn_time,
        )
        super().__init__(name, profile, setup)
        self._given_ven_id = ven_id
        self._handler_timeout = handler_timeout
        self._stopping: asyncio.Task[None] | None = None

    def attach(self, device: Device) -> None:
        """Add a bundle of handlers, by calling `device.attach(ven)`."""
        device.attach(self)

    def renew_credentials(self, credentials: Credentials | str) -> None:
        """Use another certificate, or under OpenADR 3 another client secret, with no restart.

        Raises ValueError for a secret if the VEN has no `client_id`.
        """
        if not isinstance(credentials, str):
            self._link.use_credentials(credentials)
        elif isinstance(self._link, VtnApi):
            self._link.use_secret(credentials)
        else:
            raise ValueError("only a VEN with a client_id has a secret; give it Credentials")

    async def run(self) -> None:
        """Start, and go on until cancelled or stopped. Raises what `start` raises."""
        async with self:
            assert self._runtime is not None
            await self.clock.wait(self._runtime.stopped)

    def run_forever(self) -> None:
        """Run on an event loop of its own until SIGTERM, SIGHUP or Ctrl-C, and then release every signal.

        Call it from the main thread. Raises what `start` raises.
        """

        async def run_until_signalled() -> None:
            task = asyncio.create_task(self.run())
            for name in ("SIGINT", "SIGTERM", "SIGHUP"):
                number = getattr(signal, name, None)
                if number and not (name == "SIGHUP" and signal.getsignal(number) is signal.SIG_IGN):  # nohup
                    with contextlib.suppress(NotImplementedError):  # on Windows, Ctrl-C cancels it instead
                        asyncio.get_running_loop().add_signal_handler(number, task.cancel)
            with contextlib.suppress(asyncio.CancelledError):
                await task
            await self.stop()  # a second signal may have cut short the wait for that

        asyncio.run(run_until_signalled())

    async def start(self) -> None:
        """Begin, without waiting for the VTN.

        Raises StateError if the state file cannot be used, OSError if the push port is taken, and
        RuntimeError if the VEN is running. Before either of the first two, a VEN with a state file releases
        every signal, unless another VEN has that file.
        """
        if self._runtime is not None:
            raise RuntimeError(f"the VEN {self.name!r} is already running")
        try:
            self._runtime = Runtime(self._context, self._handlers, self._handler_timeout)
            await self._runtime.start()
        except BaseException as error:
            await self.stop()
            is_in_charge = self._setup.path and not isinstance(error, StateInUseError)
            if isinstance(error, StateError | OSError) and is_in_charge:
                await self._release_signals()
            raise

    async def _release_signals(self) -> None:
        context = self._opened = empty_context(self._setup)
        self._runtime = Runtime(context, self._handlers, self._handler_timeout)
        try:
            await self._runtime.release_only()
        finally:
            self._runtime = self._opened = None
            context.state.close()

    async def stop(self) -> None:
        """Release every signal, call the stop handlers and close the state file. The registration stays."""
        if self._runtime is None:
            self._close()
            return
        if self._stopping is None:
            self._stopping = asyncio.create_task(self._stop(self._runtime))
        await asyncio.shield(self._stopping)  # a second Ctrl-C must not leave a load shed

    async def _stop(self, runtime: Runtime) -> None:
        try:
            await runtime.stop()
        finally:
            self._runtime = self._stopping = None
            self._close()
            runtime.stopped.set()

    async def __aenter__(self) -> Self:
        await self.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.stop()

    def _close(self) -> None:
        if self._opened is not None and self._setup.path:  # a temporary store lives as long as we do
            self._opened.save()
            self._opened.state.close()
            self._opened = None
