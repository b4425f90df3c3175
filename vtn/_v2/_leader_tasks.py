"""Pushes, the XMPP login and the VTN's own reports. Only the node that holds the lease runs them."""

import asyncio

from ...certs import Credentials
from ...schemas import Message, Profile, Service
from ...transport import Handler, HttpClient, TransportError, Wire, XmppAccount, XmppLink
from .._cluster._leases import Leases
from .._cluster._replica import ChangeBatch, Node
from .._handlers import Tasks
from .._model._ven_cache import CachedVen
from .._records import Delivery
from ._pusher import Pusher
from ._subscription_task import SubscriptionTask
from ._tracing import pushing_to

_LEASE = "vtn.outreach"


class LeaderTasks:
    def __init__(
        self,
        node: Node,
        leases: Leases,
        handler: Handler,
        wire: Wire,
        credentials: Credentials | None,
        xmpp: XmppAccount | None,
    ) -> None:
        self._node = node
        self._leases = leases
        self._tasks = Tasks(node.clock)
        self._pusher = Pusher(node, self._send, self._is_leader, self._tasks)
        self._subscription_task = SubscriptionTask(node, self._is_leader)
        self._lease_changed = asyncio.Event()
        settings = node.settings
        self.client = HttpClient(
            wire, credentials, insecure_http=settings.insecure_http, policy=settings.push_to
        )
        self.link: XmppLink | None = None
        if xmpp is not None:
            self.link = XmppLink(
                xmpp,
                handler,
                wire,
                credentials,
                serves=tuple(Service),
                on_presence=self._presence,
                on_connect=lambda: self._pusher.wake(node.ven_cache.pushed_to, revived=True),
            )

    async def start(self) -> None:
        self._node.on_changes = self._on_changes
        leads = await self._leases.hold(_LEASE)
        self._tasks.spawn(self._subscription_task.run(), "reports")
        if self.link is not None:
            if leads:
                await self.link.start()
                await self._first_login(self.link)
            self._tasks.adopt(asyncio.create_task(self._link_follows_lease(self.link), name="xmpp lease"))
        self.on_lease_change()

    async def stop(self) -> None:
        self._node.on_changes = None
        await self._tasks.stop()
        if self.link is not None:
            await self.link.stop()
        await self.client.close()

    def on_lease_change(self) -> None:
        self._lease_changed.set()
        self._subscription_task.changed.set()
        self._pusher.wake(self._node.ven_cache.pushed_to)

    def _is_leader(self) -> bool:
        return self._node.on_changes is not None and self._leases.is_held(_LEASE)

    async def _first_login(self, link: XmppLink) -> None:
        try:
            await link.wait_connected()
        except TransportError:
            return  # the link has logged why, and keeps trying; HTTP is served meanwhile

    async def _link_follows_lease(self, link: XmppLink) -> None:
        """Two logins with one JID would evict each other."""
        while True:
            await self._lease_changed.wait()
            self._lease_changed.clear()
            await (link.start() if self._is_leader() else link.stop())

    def _on_changes(self, changes: ChangeBatch) -> None:
        fleet = self._node.ven_cache
        if changes.subscriptions:
            self._subscription_task.changed.set()
        if not fleet.pushed_to:
            return
        self._pusher.wake((fleet.by_key[key] for key in changes.vens), revived=True)
        for stored in changes.events:
            for targets in filter(None, (stored.targets, stored.former_targets)):
                self._pusher.wake(
                    fleet.pushed_to if targets.everyone else fleet.audience(targets) & fleet.pushed_to
                )

    def _presence(self, jid: str, available: bool) -> None:
        if available and (ven := self._node.ven_cache.by_jid.get(jid.partition("/")[0].lower())):
            self._pusher.wake([ven], revived=True)

    async def _send(self, ven: CachedVen, message: Message) -> Message | None:
        assert ven.address is not None
        pushing_to.set(ven)
        if ven.delivery is Delivery.PUSH:
            secure = ven.address.lower().startswith("https:")
            reply = await self.client.send(
                ven.address,
                message,
                profile=ven.profile or Profile.B,
                fingerprint=ven.fingerprint if secure else None,
            )
        elif self.link is not None:
            reply = await self.link.send(ven.address, message)
        else:
            raise TransportError(
                "it registered over XMPP, and this VTN now has no XMPP account", retryable=True
            )
        self._node.note_last_seen(ven, self._node.clock.monotonic())
        return reply
