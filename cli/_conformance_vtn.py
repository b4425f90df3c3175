"""`conformance vtn --driver negawatt`: makes a Negawatt VTN act, through its operator API."""

from datetime import timedelta
from typing import Any
from urllib.parse import quote, urlsplit

import aiohttp

from ..conformance import Driver, EventPlan
from ..schemas import format_duration


def _path(*steps: str) -> str:
    return "".join(f"/{quote(each, safe='')}" for each in steps)


def _intervals(plan: EventPlan, values: tuple[float, ...]) -> list[dict[str, object]]:
    return [{"duration": format_duration(plan.duration / len(values)), "value": each} for each in values]


class OperatorApiDriver(Driver):
    notice = timedelta(seconds=1)

    def __init__(self, api: str, token: str, timeout: timedelta = timedelta(seconds=10)) -> None:
        if urlsplit(api).scheme not in ("http", "https"):
            raise ValueError(f"--api takes a URL such as http://127.0.0.1:8081, not {api!r}")
        self._base = api.rstrip("/").removesuffix("/api/v1") + "/api/v1"
        self._token, self._timeout = token.strip(), timeout

    async def start(self, address: str) -> None:
        self._client = aiohttp.ClientSession(
            headers={"Authorization": f"Bearer {self._token}"},
            timeout=aiohttp.ClientTimeout(total=self._timeout.total_seconds()),
        )
        await self._call("GET", "/vens?limit=1")

    async def stop(self) -> None:
        await self._client.close()

    async def _call(self, method: str, path: str, body: object = None) -> Any:
        async with self._client.request(method, self._base + path, json=body) as reply:
            content = await reply.json() if reply.content_type.endswith("json") else None
        if not reply.ok:
            detail = content.get("detail") if isinstance(content, dict) else reply.reason
            raise RuntimeError(f"{method} {self._base}{path} got HTTP {reply.status}: {detail}")
        return content

    async def create_event(self, ven_id: str, plan: EventPlan) -> None:
        signals = [
            {
                "name": signal.name,
                "type": signal.type,
                "unit": signal.unit,
                "intervals": _intervals(plan, signal.values),
            }
            for signal in plan.signals
        ]
        baseline = {
            "start": plan.start.isoformat(),
            "unit": "kW",
            "intervals": _intervals(plan, plan.baseline_kw),
        }
        event = {
            "targets": {"ven_ids": [ven_id]},
            "start": plan.start.isoformat(),
            "signals": signals,
            "priority": plan.priority,
            "ramp_up": format_duration(plan.ramp_up) if plan.ramp_up else None,
            "start_after": format_duration(plan.start_after) if plan.start_after else None,
            "within": {"resource_ids": [plan.resource_id]} if plan.resource_id else None,
            "baseline": baseline if plan.baseline_kw else None,
            "comment": "Created by the conformance suite",
        }
        await self._call("POST", "/events", event)

    async def modify_event(self, event_id: str, level: int) -> None:
        signals = (await self._call("GET", _path("events", event_id)))["signals"]
        signals[0]["intervals"][0]["value"] = level
        await self._call("PATCH", _path("events", event_id), {"signals": signals})

    async def cancel_event(self, event_id: str) -> None:
        await self._call("POST", _path("events", event_id, "cancel"))

    async def request_report(self, ven_id: str, specifier_id: str, r_id: str) -> None:
        request = {"specifier_id": specifier_id, "r_ids": [r_id], "every": "PT2S"}
        await self._call("POST", _path("vens", ven_id, "report-requests"), request)

    async def cancel_report(self, ven_id: str, report_request_id: str) -> None:
        await self._call("POST", _path("vens", ven_id, "report-requests", report_request_id, "cancel"))

    async def request_reregistration(self, ven_id: str) -> None:
        await self._call("POST", _path("vens", ven_id, "reregister"))

    async def cancel_registration(self, ven_id: str) -> None:
        await self._call("POST", _path("vens", ven_id, "cancel-registration"))
