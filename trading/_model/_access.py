"""Who is calling, and the ways in which a call is refused."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

from pydantic import ValidationError

Role = Literal["operator", "finance", "read-only", "participant"]

OPERATORS: tuple[Role, ...] = ("operator",)
PAYERS: tuple[Role, ...] = ("operator", "finance")
STAFF: tuple[Role, ...] = ("operator", "finance", "read-only")
BIDDERS: tuple[Role, ...] = ("operator", "participant")
EVERYONE: tuple[Role, ...] = (*STAFF, "participant")

_ROLE_NAMES: dict[Role, str] = {
    "operator": "an operator",
    "finance": "a finance user",
    "read-only": "a read-only user",
    "participant": "a participant",
}


class Forbidden(Exception):
    """The caller's role does not allow this. Another customer's record is `NotFound`, never this."""


class Invalid(ValueError):
    """Bad input, of which nothing was stored. `errors` maps each field, as a dotted path, to its fault."""

    def __init__(self, errors: dict[str, str]) -> None:
        super().__init__("; ".join(f"{field}: {text}" if field else text for field, text in errors.items()))
        self.errors = errors

    @classmethod
    def from_validation(cls, error: ValidationError) -> "Invalid":
        """Return the error that names the same fields and faults as one of pydantic's."""
        return cls(
            {
                ".".join(map(str, fault["loc"])): fault["msg"].removeprefix("Value error, ")
                for fault in error.errors()
            }
        )


@dataclass(frozen=True, slots=True, kw_only=True)
class Caller:
    """On whose behalf a service is called: one of the staff, or a participant bound to one customer.

    All staff read every record. An `operator` may change anything, `finance` only records payments, and
    `read-only` changes nothing.
    """

    name: str
    role: Role = "operator"
    customer_id: str | None = None

    def __post_init__(self) -> None:
        if self.role not in EVERYONE:
            raise ValueError(f"the role must be one of {', '.join(EVERYONE)}, not {self.role!r}")
        if self.is_staff != (self.customer_id is None):
            raise ValueError("a participant needs a customer_id, and an operator has none")

    @property
    def is_operator(self) -> bool:
        """Whether the caller may change anything."""
        return self.role == "operator"

    @property
    def is_staff(self) -> bool:
        """Whether the caller may read every customer's records."""
        return self.role in STAFF

    def sees(self, customer_id: str | None) -> bool:
        """Say whether the caller may read a customer's records."""
        return self.is_staff or self.customer_id == customer_id

    def require(self, roles: Collection[Role]) -> None:
        """Raise `Forbidden` unless the caller has one of these roles."""
        if self.role not in roles:
            allowed = " or ".join(_ROLE_NAMES[role] for role in roles)
            raise Forbidden(f"only {allowed} may do this, and {self.name} is {_ROLE_NAMES[self.role]}")

    def require_operator(self) -> None:
        """Raise `Forbidden` unless the caller is an operator."""
        self.require(OPERATORS)


# The brackets keep these apart from every user's name.
SYSTEM = Caller(name="(system)")
API_TOKEN = Caller(name="(api token)")
