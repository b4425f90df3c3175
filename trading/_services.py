"""The services of the trading system, which is all that its routes and pages know of it."""

from ._accounts import Accounts
from ._dispatch._orders import Orders
from ._integrations._cim import Cim
from ._integrations._outbox import Outbox
from ._metering._ingest import Metering
from ._portfolio._service import Portfolio
from ._programs._forward import ForwardMarket
from ._programs._spot import SpotMarket
from ._programs._wholesale._market import WholesaleMarket
from ._settlement._statements import Statements
from ._store._context import Core


class Services:
    """The settings and the ten services. `Trading` extends this, and runs their background jobs."""

    def __init__(self, core: Core) -> None:
        self._core = core
        self.settings = core.settings
        self.portfolio = Portfolio(core)
        self.metering = Metering(core)
        self.spot = SpotMarket(core)
        self.forward = ForwardMarket(core)
        self.wholesale = WholesaleMarket(core)
        self.orders = Orders(core)
        self.statements = Statements(core)
        self.cim = Cim(core, self.orders, self.metering)
        self.accounts = Accounts(core)
        self.outbox = Outbox(core)
