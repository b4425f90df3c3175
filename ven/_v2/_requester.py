"""The reports that this VEN asks of its VTN. No I/O and no clock."""

from dataclasses import replace

from ...schemas import (
    CancelReport,
    Code,
    CreateReport,
    Message,
    Outcome,
    RegisterReport,
    Report,
    ReportRequest,
    UpdateReport,
    decode,
    encode,
)
from .._log import log, sanitize
from .._model._points import METADATA
from .._model._records import Records, new_id
from ._exchange import Exchange, describe_outcome, outcome_of

_UNSENT, _SENT, _TO_CANCEL, _CLOSING = "unsent", "sent", "to cancel", "closing"
_MOST_ONE_SHOTS = 100  # answered ones are remembered, since an answer can come in several parts


class Requester:
    """Makes each request once the VTN offers its report, and again whenever new metadata has ended it."""

    def __init__(self, records: Records) -> None:
        self._records = records
        stored = records.get("offered")
        metadata = decode(stored["xml"].encode()) if stored else None
        self.offered = metadata.reports if isinstance(metadata, RegisterReport) else ()
        self.received: list[Report] = []

    def add(self, request: ReportRequest) -> None:
        record = {
            "xml": encode(CreateReport(requests=(request,))).decode(),
            "specifier": request.specifier_id,
            "periodic": bool(request.report_every),
            "wire_id": request.report_request_id,
            "state": _UNSENT,
        }
        self._records.put("request", request.report_request_id, record)

    def cancel(self, key: str, report_to_follow: bool) -> None:
        if self._records.get("request", key) is None:
            raise ValueError(f"no report request {key!r} is in force")
        self._update(key, state=_TO_CANCEL, follow=report_to_follow)

    def forget_vtn(self) -> None:
        self.offered = ()
        self._records.drop("offered")
        self._renew(everything=True)

    def take_metadata(self, message: RegisterReport) -> None:
        self.offered = message.reports
        self._records.put("offered", "", {"xml": encode(RegisterReport(reports=message.reports)).decode()})
        for key, record in self._records.all("request"):
            if record["wire_id"] == message.report_request_id and not record["periodic"]:
                self._records.drop("request", key)
        self._renew(everything=False)  # rule 306

    def _renew(self, *, everything: bool) -> None:
        for key, record in self._records.all("request"):
            if record["specifier"] == METADATA and not everything:
                continue
            if record["state"] == _SENT:
                self._update(key, state=_UNSENT, wire_id=new_id())  # rule 322
            elif record["state"] != _UNSENT:
                self._records.drop("request", key)

    def take_update(self, message: UpdateReport) -> Outcome:
        keys = {record["wire_id"]: (key, record) for key, record in self._records.all("request")}
        for report in message.reports:
            if report.report_request_id not in keys:  # rule 304
                reason = sanitize(f"the VEN made no report request {report.report_request_id!r}")
                return Outcome(code=Code.INVALID_ID, description=reason, request_id=message.request_id)
        for report in message.reports:
            key, record = keys[report.report_request_id]
            self.received.append(replace(report, report_request_id=key))
            if not record["periodic"]:
                self._update(key, state=_CLOSING)
        closed = [key for key, record in self._records.all("request") if record["state"] == _CLOSING]
        for key in closed[:-_MOST_ONE_SHOTS]:
            self._records.drop("request", key)
        return Outcome(request_id=message.request_id)

    def next_request(self, ven_id: str) -> Exchange | None:
        available = {METADATA, *(report.specifier_id for report in self.offered)}
        for key, record in self._records.all("request"):
            if record["state"] == _TO_CANCEL:
                cancel = CancelReport(
                    request_id=new_id(),
                    ven_id=ven_id,
                    report_request_ids=(record["wire_id"],),
                    report_to_follow=record["follow"],
                )
                return self._exchange(key, cancel, _CLOSING)
            if record["state"] == _UNSENT and record["specifier"] in available:
                stored = decode(record["xml"].encode())
                assert isinstance(stored, CreateReport)
                request = replace(stored.requests[0], report_request_id=record["wire_id"])
                create = CreateReport(request_id=new_id(), ven_id=ven_id, requests=(request,))
                return self._exchange(key, create, _SENT)
        return None

    def _exchange(self, key: str, message: Message, then: str) -> Exchange:
        record = self._records.get("request", key)

        def on_reply(reply: Message | None) -> bool:
            outcome = outcome_of(reply)
            if not outcome.ok:
                log.error(
                    "the VTN refused oadr%s %s: %s", type(message).__name__, key, describe_outcome(outcome)
                )
                self._records.drop("request", key)
            elif self._records.get("request", key) is record:
                self._update(key, state=then)
            return True

        return Exchange(message, on_reply)

    def _update(self, key: str, **changes: object) -> None:
        self._records.put("request", key, (self._records.get("request", key) or {}) | changes)
