"""The two entry points. Each hands the run to the suite for its version of OpenADR."""

from collections.abc import Callable
from urllib.parse import urlsplit

from ..transport import Clock
from . import _runner
from ._driver import Driver
from ._results import Results
from ._scorecard import Progress
from ._settings import REST_PROFILES, Settings
from ._v3 import _runner as _v3_runner


async def judge_vtn(
    address: str,
    settings: Settings,
    *,
    driver: Driver | None = None,
    on_result: Progress | None = None,
    clock: Clock | None = None,
) -> Results:
    """Play a VEN against the VTN at `address`: its URL, or with `settings.xmpp` its JID or domain.

    In OpenADR 3 the address is the base URL, and the suite plays business logic and two VENs.
    A peer's faults, absence included, are in the results. `on_result` gets each case as it ends.
    Raises ValueError for settings that cannot work, or a driver that cannot start.
    """
    if settings.xmpp is None:
        _check_url(address, settings)
    if settings.token_url:
        _check_url(settings.token_url, settings)
    runner = _v3_runner if settings.profile in REST_PROFILES else _runner
    results: Results = await runner.run_on_vtn(address, settings, driver, on_result, clock or Clock())
    return results


async def judge_ven(
    settings: Settings,
    *,
    driver: Driver | None = None,
    on_listening: Callable[[str], object] | None = None,
    on_result: Progress | None = None,
    clock: Clock | None = None,
) -> Results:
    """Play a VTN and judge the VEN that comes. `on_listening` gets the address to point it at.

    A peer's faults, absence included, are in the results. `on_result` gets each case as it ends.
    Raises ValueError for settings that cannot work, a port that is taken, or a driver that cannot start.
    """
    if settings.ven_url:
        _check_url(settings.ven_url, settings)
    runner = _v3_runner if settings.profile in REST_PROFILES else _runner
    results: Results = await runner.run_on_ven(settings, driver, on_listening, on_result, clock or Clock())
    return results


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
