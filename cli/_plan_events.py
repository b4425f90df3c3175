"""Sends a plan to a running VTN, through its operator API."""

import asyncio
import hashlib
import json
import os
import re
import ssl
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ._output import BadInput

if TYPE_CHECKING:
    import aiohttp

    from ..market.planning import Plan

Event = dict[str, Any]

_TIMEOUT_SECONDS = 60
_TARGETS = {"ven": "ven_ids", "group": "groups"}
_REPLACED = "replaced by a changed plan"


class _Refused(Exception):
    pass


class Sender:
    """Checks its settings when it is made, so that a mistake shows before a long solve."""

    def __init__(self, url: str, send_as: str, name: str, ca: Path | None) -> None:
        if not re.fullmatch(r"[A-Za-z0-9_-]{1,32}", name):
            raise BadInput(f"--send-name takes up to 32 letters, digits, - and _, not {name!r}")
        if not url.startswith(("http://", "https://")):
            raise BadInput(f"--send takes the operator API's URL, as http://127.0.0.1:8081, not {url!r}")
        self._token = os.environ.get("NEGAWATT_API_TOKEN", "").strip()
        if not self._token or not self._token.isprintable():
            raise BadInput("--send needs the operator API's token in NEGAWATT_API_TOKEN")
        self._url = url.rstrip("/").removesuffix("/api/v1") + "/api/v1/events"
        self._targets, self._name = _TARGETS[send_as], name
        try:
            self._tls = ssl.create_default_context(cafile=ca)
        except ssl.SSLError:
            raise BadInput(f"{ca} holds no certificate in PEM form") from None

    def send(self, plan: "Plan") -> dict[str, list[str]]:
        """Make the VTN's coming events of this name and period those of `plan`."""
        together: dict[tuple[datetime, int], list[str]] = {}
        for name, dispatches in plan.dispatches.items():
            for dispatch in dispatches:
                together.setdefault((dispatch.start.astimezone(UTC), dispatch.hours), []).append(name)
        now = datetime.now(UTC)
        events = [self._event(*when, names) for when, names in sorted(together.items()) if when[0] > now]
        if plan.after.end <= now:
            raise BadInput("the whole plan lies in the past, so nothing was sent: give --to-year")
        sent, cancelled = asyncio.run(self._replace(plan, events, now))
        past = len(together) - len(events)
        click.echo(
            f"Sent {len(sent)} events"
            + (f", and cancelled {len(cancelled)} of the earlier plan" if cancelled else "")
            + (f"; {past} more lie in the past and were left out." if past else "."),
            err=True,
        )
        return {"event_ids": sent, "cancelled_event_ids": cancelled}

    def _event(self, start: datetime, hours: int, names: list[str]) -> Event:
        # The ID follows from the content, so sending a plan twice creates nothing twice.
        digest = hashlib.sha256(json.dumps([self._targets, sorted(names)]).encode()).hexdigest()[:10]
        interval = {"duration": f"PT{hours}H", "value": 1}
        return {
            "event_id": f"plan-{self._name}-{start:%Y%m%dT%H%MZ}-{hours}h-{digest}",
            "targets": {self._targets: sorted(names)},
            "start": start.isoformat(),
            "signals": [{"name": "SIMPLE", "type": "level", "intervals": [interval]}],
        }

    async def _replace(self, plan: "Plan", events: list[Event], now: datetime) -> tuple[list[str], list[str]]:
        import aiohttp

        headers = {"Authorization": f"Bearer {self._token}"}
        timeout = aiohttp.ClientTimeout(total=_TIMEOUT_SECONDS)
        sent: list[str] = []
        async with aiohttp.ClientSession(headers=headers, timeout=timeout) as session:
            try:
                earlier = await self._coming(session, max(now, plan.after.start), plan.after.end)
                self._refuse_anothers_name(earlier, plan)
                # The new events go first, so that a refusal cancels nothing.
                for event in events:
                    sent.append(await self._create(session, event))
                stale = [event["event_id"] for event in earlier if event["event_id"] not in sent]
                for event_id in stale:
                    await self._call(session, "POST", f"/{event_id}/cancel", json={"reason": _REPLACED})
            except (_Refused, aiohttp.ClientError, TimeoutError) as error:
                raise click.ClickException(
                    f"{self._url} took {len(sent)} of {len(events)} events, then: "
                    f"{str(error) or 'no answer in time'}. An earlier plan's events may still stand. "
                    "Run the same command again once that is mended; it repeats nothing."
                ) from None
        return sent, stale

    async def _coming(self, session: "aiohttp.ClientSession", start: datetime, end: datetime) -> list[Event]:
        """This name's events that begin in the period and are not cancelled."""
        ours = re.compile(rf"plan-{self._name}-\d{{8}}T\d{{4}}Z-\d+h-[0-9a-f]{{10}}(-\d+)?")
        query = {"start": start.astimezone(UTC).isoformat(), "end": end.astimezone(UTC).isoformat()}
        found: list[Event] = []
        while True:
            page = await self._call(session, "GET", "", holding="items", params=query)
            found += [
                event
                for event in page["items"]
                if ours.fullmatch(event["event_id"])
                and event["status"] in ("far", "near")
                and datetime.fromisoformat(event["start"]) >= start
            ]
            if not page["next"]:
                return found
            query["cursor"] = page["next"]

    def _refuse_anothers_name(self, earlier: list[Event], plan: "Plan") -> None:
        targeted = {
            name for event in earlier for kind in _TARGETS.values() for name in event["targets"][kind]
        }
        if targeted and targeted.isdisjoint(resource.name for resource in plan.resources):
            raise BadInput(
                f"the VTN has a plan called {self._name} for other resources, so nothing was sent: "
                "give this one its own --send-name, or first send that one again with --max-hours 0"
            )

    async def _create(self, session: "aiohttp.ClientSession", event: Event) -> str:
        """A cancelled event cannot come back, so one that a plan drops and later wants gets a new ID."""
        event_id, version = event["event_id"], 1
        while True:
            stored = await self._call(session, "POST", "", json=event | {"event_id": event_id})
            if stored["status"] != "cancelled":
                return str(event_id)
            if stored["modification_reason"] != _REPLACED:
                click.echo(f"Warning: an operator has cancelled {event_id}, and it stays so.", err=True)
                return str(event_id)
            version += 1
            event_id = f"{event['event_id']}-{version}"

    async def _call(
        self, session: "aiohttp.ClientSession", method: str, path: str, holding: str = "status", **more: Any
    ) -> dict[str, Any]:
        url = self._url + path
        async with session.request(method, url, ssl=self._tls, allow_redirects=False, **more) as reply:
            body = await reply.read()
        with suppress(ValueError):
            if reply.status < 300 and isinstance(answer := json.loads(body), dict) and holding in answer:
                return answer
        raise _Refused(f"HTTP {reply.status}: {_detail(body)}")


def _detail(body: bytes) -> str:
    try:
        detail = str(json.loads(body)["detail"])
    except (ValueError, KeyError, TypeError):
        return "the answer is not an operator API's"
    return "".join(character if character.isprintable() else " " for character in detail[:500])
