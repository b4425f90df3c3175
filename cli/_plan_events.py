"""Sends a plan to a running VTN, through its operator API."""

import asyncio
import hashlib
import json
import os
import ssl
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ._console import BadInput

if TYPE_CHECKING:
    from ..market.planning import Plan

_TIMEOUT_SECONDS = 60


class Sender:
    """Checks its settings when it is made, so that a mistake shows before a long solve."""

    def __init__(self, url: str, send_as: str, ca: Path | None) -> None:
        if not url.startswith(("http://", "https://")):
            raise BadInput(f"--send takes the operator API's URL, as http://127.0.0.1:8081, not {url!r}")
        self._token = os.environ.get("NEGAWATT_API_TOKEN", "").strip()
        if not self._token or not self._token.isprintable():
            raise BadInput("--send needs the operator API's token in NEGAWATT_API_TOKEN")
        self._url = url.rstrip("/").removesuffix("/api/v1") + "/api/v1/events"
        self._targets = "ven_ids" if send_as == "ven" else "groups"
        try:
            self._tls = ssl.create_default_context(cafile=ca)
        except ssl.SSLError:
            raise BadInput(f"{ca} holds no certificate in PEM form") from None

    def send(self, plan: "Plan") -> list[str]:
        """One event for the resources that share a start and a length. Returns the events' IDs."""
        together: dict[tuple[datetime, int], list[str]] = {}
        for name, dispatches in plan.dispatches.items():
            for dispatch in dispatches:
                together.setdefault((dispatch.start.astimezone(UTC), dispatch.hours), []).append(name)
        now = datetime.now(UTC)
        events = [self._event(*when, names) for when, names in sorted(together.items()) if when[0] > now]
        past = len(together) - len(events)
        if past and not events:
            raise BadInput("the whole plan lies in the past, so nothing was sent: give --to-year")
        asyncio.run(self._post(events))
        left_out = f"; {past} more lie in the past and were left out" if past else ""
        click.echo(f"Sent {len(events)} events{left_out}.", err=True)
        return [event["event_id"] for event in events]

    def _event(self, start: datetime, hours: int, names: list[str]) -> dict[str, Any]:
        # The ID follows from the content, so sending a plan twice creates nothing twice.
        digest = hashlib.sha256(json.dumps([self._targets, sorted(names)]).encode()).hexdigest()[:10]
        interval = {"duration": f"PT{hours}H", "value": 1}
        return {
            "event_id": f"plan-{start:%Y%m%dT%H%MZ}-{hours}h-{digest}",
            "targets": {self._targets: sorted(names)},
            "start": start.isoformat(),
            "signals": [{"name": "SIMPLE", "type": "level", "intervals": [interval]}],
        }

    async def _post(self, events: list[dict[str, Any]]) -> None:
        import aiohttp

        headers = {"Authorization": f"Bearer {self._token}"}
        timeout = aiohttp.ClientTimeout(total=_TIMEOUT_SECONDS)
        async with aiohttp.ClientSession(headers=headers, timeout=timeout) as session:
            for done, event in enumerate(events):
                try:
                    async with session.post(
                        self._url, json=event, ssl=self._tls, allow_redirects=False
                    ) as reply:
                        if reply.status in (200, 201):
                            continue
                        cause = f"HTTP {reply.status}: {_detail(await reply.read())}"
                except (aiohttp.ClientError, TimeoutError) as error:
                    cause = str(error) or "no answer in time"
                raise click.ClickException(
                    f"{self._url} took {done} of {len(events)} events, then: {cause}. "
                    "Run the same command again once that is mended; it repeats nothing."
                )


def _detail(body: bytes) -> str:
    try:
        detail = str(json.loads(body)["detail"])
    except (ValueError, KeyError, TypeError):
        return "the answer is not an operator API's"
    return "".join(character if character.isprintable() else " " for character in detail[:500])
