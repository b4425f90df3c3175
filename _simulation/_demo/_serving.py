"""Keeps a demo's console open once it has been played."""

import asyncio
import secrets
import signal
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta

from ...trading import Caller, NewUser, Trading
from ...vtn import SimulatedClock


class PortUnavailable(ValueError):
    """The console cannot listen on the port that was asked for."""


async def serve_console(
    trading: Trading,
    clock: SimulatedClock,
    narrate: Callable[[str], None],
    *,
    url: str,
    token: str,
    customer_id: str,
) -> None:
    """Add an operator and one customer's user, and run the clock at normal speed until Ctrl-C."""
    stopping = asyncio.Event()
    with suppress(NotImplementedError):  # on Windows, Ctrl-C cancels this task instead
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, stopping.set)
    narrate("")
    for name, terms in (("operator", {"role": "operator"}), (customer_id, {"customer_id": customer_id})):
        password = secrets.token_urlsafe(9)
        user = NewUser.model_validate({"name": name, "password": password, **terms})
        await trading.accounts.add_user(Caller(name="operator"), user)
        narrate(f"Sign in as {name} with the password {password}")
    narrate(f"API token: {token}")
    narrate(f"Console at {url} until Ctrl-C. The clock now runs at normal speed.")
    while not stopping.is_set():
        await asyncio.sleep(0.2)
        await clock.advance(timedelta(seconds=0.2))
