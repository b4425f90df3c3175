"""The services of the trading system, which is all that its routes and pages know of it."""

from ._accounts import Accounts
from ._dispatch._orders import Orders
from ._dispatch._schedules import Schedules
from ._integrations._cim import Cim
from ._integrations._outbox import Outbox
from ._metering._service import Metering
from ._overview._service import Desk
from ._portfolio._service import Portfolio
from ._programs._catalog import Programs
from ._programs._forward import ForwardMarket
from ._programs._nominations import Nominations
from ._programs._spot import SpotMarket
from ._programs._wholesale._market import WholesaleMarket
from ._settlement._payouts import Payouts
from ._settlement._review import Review
from ._settlement._statements import Statements
from ._store._context import Context
from ._uploads._service import Uploads


class Services:
    """The settings and the services. `Trading` extends this, and runs their background jobs."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self.settings = context.settings
        self.metering = Metering(context)
        self.portfolio = Portfolio(context, self.metering._intake.look_for_backfills)
        self.programs = Programs(context)
        self.nominations = Nominations(context)
        self.spot = SpotMarket(context)
        self.forward = ForwardMarket(context)
        self.wholesale = WholesaleMarket(context)
        self.orders = Orders(context)
        self.schedules = Schedules(context)
        self.statements = Statements(context)
        self.review = Review(context, self.statements._settlers | {"wholesale": self.wholesale._settler})
        self.payouts = Payouts(context)
        self.cim = Cim(context, self.orders, self.metering)
        self.uploads = Uploads(context, self.metering)
        self.overview = Desk(context)
        self.accounts = Accounts(context)
        self.outbox = Outbox(context)
