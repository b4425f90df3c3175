import inspect
import typing

from pydantic import BaseModel

import negawatt.trading


def types_in(hint):
    if isinstance(hint, type) and hint.__module__.startswith("negawatt.trading"):
        yield hint.__name__
        for field in hint.model_fields.values() if issubclass(hint, BaseModel) else ():
            yield from types_in(field.annotation)
    for argument in typing.get_args(hint):
        yield from types_in(argument)


def test_every_type_that_a_service_takes_or_returns_is_exported():
    services = vars(negawatt.trading.Trading())
    used = {
        name
        for attribute, service in services.items()
        if not attribute.startswith("_") and attribute != "settings"
        for method_name, method in inspect.getmembers(service, inspect.ismethod)
        if not method_name.startswith("_")
        for hint in typing.get_type_hints(method).values()
        for name in types_in(hint)
    }
    assert {"Order", "Figures"} <= used <= set(negawatt.trading.__all__)
