"""A statement as its customer may see it.

A shared line is stored with the resource's totals, from which one of two customers could subtract its own
figures and have the other's. The customer's copy has a rate in their place. That rate is worked out from the
customer's own two figures, so it tells nothing that they do not.
"""

import re
from decimal import Context, Decimal

from .._model._statements import Statement, StatementLine

_SHARE = re.compile(r"resource_amount × site_(\w+) / resource_\1")
_CHANGED_TOTAL = re.compile(r"( and )?resource_\w+ went from \S+ to -?\d+(\.\d+)?")
_PARTS_OF_THE_AMOUNT = ("earned", "blame")  # as a basis, these are the site's money itself
_RATE_DIGITS = 9


def without_totals(statement: Statement) -> Statement:
    """Return a customer's statement with none of its resource's totals. The resource's own stays whole."""
    if statement.customer_id is None:
        return statement
    lines, told = (
        map(_line_without_totals, statement.lines),
        map(_sentence_without_totals, statement.explanation),
    )
    return statement.model_copy(update={"lines": tuple(lines), "explanation": tuple(told)})


def _line_without_totals(line: StatementLine) -> StatementLine:
    inputs = {name: value for name, value in line.inputs.items() if not name.startswith("resource_")}
    if len(inputs) == len(line.inputs):
        return line
    formula = line.formula
    if share := _SHARE.search(formula):
        basis, whole = f"site_{share[1]}", line.amount + Decimal(inputs.get("already_stated", 0))
        own = Decimal(inputs.pop(basis))
        if share[1] in _PARTS_OF_THE_AMOUNT or not own:
            formula, inputs = formula.replace(share[0], "site_part"), {"site_part": f"{whole:f}"} | inputs
        else:
            digits = Context(prec=max(_RATE_DIGITS, len(whole.as_tuple().digits) + 2))
            terms = {basis: f"{own:f}", "rate": f"{digits.divide(whole, own).normalize():f}"}
            formula, inputs = formula.replace(share[0], f"{basis} × rate"), terms | inputs
    return line.model_copy(update={"formula": formula, "inputs": inputs})


def _sentence_without_totals(sentence: str) -> str:
    text = _CHANGED_TOTAL.sub("", sentence).replace(", as  and ", ", as ")
    return text.replace(", as .", ", as the resource's payment changed.")
