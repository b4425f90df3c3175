"""Who is calling, and the ways in which a call is refused."""

from dataclasses import dataclass
from typing import Literal

from pydantic import ValidationError

Role = Literal["operator", "participant"]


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
    """On whose behalf a service is called: an operator, or a participant bound to one customer."""

    name: str
    role: Role = "operator"
    customer_id: str | None = None

    def __post_init__(self) -> None:
        if self.is_operator != (self.customer_id is None):
            raise ValueError("a participant needs a customer_id, and an operator has none")

    @property
    def is_operator(self) -> bool:
        """Whether the caller may see and change everything."""
        return self.role == "operator"

    def sees(self, customer_id: str | None) -> bool:
        """Say whether the caller may see a customer's records, or with None the aggregator's own."""
        return self.is_operator or self.customer_id == customer_id

    def require_operator(self) -> None:
        """Raise `Forbidden` unless the caller is an operator."""
        if not self.is_operator:
            raise Forbidden(f"only an operator may do this, and {self.name} is a participant")


# The brackets keep these apart from every user's name.
SYSTEM = Caller(name="(system)")
API_TOKEN = Caller(name="(api token)")
