"""The operator's choices that bear on the protocol."""

from dataclasses import dataclass
from datetime import timedelta

from ...transport import AddressPolicy
from ._validation import check_name


@dataclass(frozen=True, slots=True, kw_only=True)
class Settings:
    vtn_id: str
    poll_interval: timedelta
    redeliver_after: timedelta
    open_enrollment: bool
    insecure_http: bool
    strict: bool
    xmpp: bool
    push_to: AddressPolicy
    pushes_over_tls: bool
    request_telemetry: bool
    telemetry_interval: timedelta | None

    def __post_init__(self) -> None:
        check_name("vtn_id", self.vtn_id)
        check_seconds("poll_interval", self.poll_interval)
        if self.telemetry_interval is not None:
            check_seconds("telemetry_interval", self.telemetry_interval)
        if self.redeliver_after <= timedelta(0):
            raise ValueError(f"redeliver_after must be above zero, not {self.redeliver_after}")


def check_seconds(what: str, span: timedelta) -> None:
    if span <= timedelta(0) or span.microseconds:  # rule 1
        raise ValueError(f"{what} must be a whole number of seconds, at least one; not {span}")
