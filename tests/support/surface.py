"""The public surface as a flat table, and the ways in which a later table can break an earlier one.

Each entry is a path, such as `python ven.Ven > __init__ > (name)`, with the facts that a caller relies on.
"""

import dataclasses
import enum
import importlib
import inspect
import json
import pkgutil

import aiohttp
import click
import pydantic

import negawatt
from negawatt.cli import main
from negawatt.trading import Settings, Trading
from negawatt.vtn import OperatorApi, Vtn

BELOW = " > "
_TOKEN = "a token for listing the routes"
_PROTOCOL_METHODS = {"__init__", "__call__", "__enter__", "__aenter__", "__iter__", "__len__", "__getitem__"}


async def describe_surface(folder, server_config):
    """Return the running version's entries. `server_config` is the model of `vtn serve`'s settings."""
    entries = dict(_describe_packages())
    entries |= _describe_command("command negawatt", main)
    for name, model in (("vtn.toml", server_config), ("trading", Settings)):
        schema = model.model_json_schema()
        entries |= _describe_json(f"settings {name}", schema, schema, sent=True)
    async with Vtn(folder / "surface.db", port=None) as vtn:
        api = OperatorApi(vtn, token=_TOKEN, port=0)
        trading = Trading()
        trading.add_routes(api)
        for name, service in vars(trading).items():
            if not name.startswith("_") and not isinstance(service, pydantic.BaseModel):
                entries |= _describe_class(f"python trading.Trading.{name}", type(service), constructed=False)
        async with api, aiohttp.ClientSession(headers={"Authorization": f"Bearer {_TOKEN}"}) as http:
            document = await (await http.get(f"{api.url}/api/v1/openapi.json")).json()
        entries |= _describe_routes(document)
        for route in api.app.router.routes():
            path = route.resource.canonical
            if not path.startswith("/api/") and route.method != "HEAD":
                entries[f"page {route.method} {path}"] = {}
    return json.loads(json.dumps(entries))


def find_breaks(released, current):
    """List each way in which a program written against `released` could fail on `current`."""
    breaks = []
    for path, old in released.items():
        new = current.get(path)
        if new is None:
            breaks.append(f"{path} is gone")
            continue
        if new.get("required") and not old.get("required"):
            breaks.append(f"{path} has become required")
        for fact in ("position", "default", "awaited", "value", "flag", "status"):
            if fact in old and new.get(fact) != old[fact]:
                breaks.append(f"{path}: its {fact} was {old[fact]!r}, and is {new.get(fact)!r}")
        if lost := set(old.get("bases", ())) - set(new.get("bases", ())):
            breaks.append(f"{path} no longer extends {sorted(lost)}")
        if "choices" in new and (lost := set(old.get("choices", ["anything"])) - set(new["choices"])):
            breaks.append(f"{path} no longer takes {sorted(lost)}")
    for path, new in current.items():
        if new.get("required") and path not in released and path.rpartition(BELOW)[0] in released:
            breaks.append(f"{path} is new, and required")
    return breaks


def write_surface(entries, path):
    lines = (f"{name}\t{json.dumps(facts, ensure_ascii=False)}\n" for name, facts in sorted(entries.items()))
    path.write_text("".join(lines), encoding="utf-8")


def read_surface(path):
    rows = (line.split("\t") for line in path.read_text(encoding="utf-8").splitlines())
    return {name: json.loads(facts) for name, facts in rows}


def public_packages(package=negawatt):
    for found in pkgutil.iter_modules(package.__path__):
        if found.ispkg and not found.name.startswith("_"):
            module = importlib.import_module(f"{package.__name__}.{found.name}")
            yield module
            yield from public_packages(module)


def _describe_packages():
    described = set()
    for package in public_packages():
        for name in package.__all__:
            path, thing = (
                f"python {package.__name__.removeprefix('negawatt.')}.{name}",
                getattr(package, name),
            )
            yield path, {}
            if inspect.isclass(thing) and thing.__module__.startswith("negawatt"):
                if thing not in described or thing.__module__.startswith(package.__name__):
                    yield from _describe_class(path, thing).items()
                described.add(thing)
            elif inspect.isfunction(thing):
                yield from _describe_function(path, thing).items()


def _describe_class(path, kind, *, constructed=True):
    if issubclass(kind, enum.Enum):
        members = kind.__members__.items()
        return {path: {}} | {path + BELOW + name: {"value": str(each.value)} for name, each in members}
    errors = [base.__name__ for base in kind.__mro__[1:] if issubclass(base, Exception)]
    entries = {path: {"bases": errors} if errors else {}}
    if issubclass(kind, pydantic.BaseModel):
        for name, field in kind.model_fields.items():
            entries[path + BELOW + name] = _describe_default(field.is_required(), field.default)
        constructed = False
    elif dataclasses.is_dataclass(kind):
        entries |= {
            path + BELOW + field.name: {} for field in dataclasses.fields(kind) if field.name[0] != "_"
        }
    ours = [base for base in reversed(kind.__mro__) if base.__module__.startswith("negawatt")]
    for name, member in {name: each for base in ours for name, each in vars(base).items()}.items():
        if name == "model_config" or (name == "__init__" and not constructed):
            continue
        if not name.startswith("_") or name in _PROTOCOL_METHODS:
            entries.setdefault(path + BELOW + name, {})
            if inspect.isfunction(member) or isinstance(member, classmethod | staticmethod):
                entries |= _describe_function(path + BELOW + name, getattr(kind, name))
    return entries


def _describe_function(path, function):
    entries = {path: {"awaited": inspect.iscoroutinefunction(function)}}
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    for position, each in enumerate(parameters):
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            entries[f"{path}{BELOW}({'*' if each.kind is each.VAR_POSITIONAL else '**'})"] = {}
        elif not each.name.startswith("_"):
            facts = _describe_default(each.default is each.empty, each.default)
            facts |= {} if each.kind is each.KEYWORD_ONLY else {"position": position}
            entries[f"{path}{BELOW}({each.name})"] = facts
    return entries


def _describe_default(required, default):
    if required:
        return {"required": True}
    return {"default": default} if type(default) in (bool, int, float, str) else {}


def _describe_command(path, command):
    entries = {path: {}}
    for position, each in enumerate(each for each in command.params if isinstance(each, click.Argument)):
        entries[f"{path}{BELOW}argument {position + 1}"] = _describe_option(each)
    for option in (each for each in command.params if isinstance(each, click.Option)):
        for flag in (*option.opts, *option.secondary_opts):
            entries[path + BELOW + flag] = _describe_option(option) | {"flag": option.is_flag}
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            entries |= _describe_command(f"{path} {name}", command.get_command(context, name))
    return entries


def _describe_option(option):
    facts = {"required": True} if option.required else {}
    if isinstance(option.type, click.Choice):
        facts["choices"] = [str(choice) for choice in option.type.choices]
    return facts


def _describe_routes(document):
    entries = {}
    for url, operations in document["paths"].items():
        for method, operation in operations.items():
            path = f"route {method.upper()} {url}"
            status, reply = next(iter(operation["responses"].items()))
            entries[path] = {"status": status}
            for each in operation["parameters"]:
                name = f"{path}{BELOW}{each['in']} {each['name']}"
                entries |= _describe_json(name, each["schema"], document, sent=True)
                entries[name] |= {"required": True} if each.get("required") else {}
            for part, body in (("body", operation.get("requestBody", {})), ("reply", reply)):
                for media_type, content in body.get("content", {}).items():
                    name = f"{path}{BELOW}{part} {media_type}"
                    entries |= _describe_json(name, content.get("schema", {}), document, sent=part == "body")
                    entries[name] |= {"required": True} if body.get("required") else {}
    return entries


def _describe_json(path, schema, document, *, sent):
    """Describe a JSON value and its fields. One that the user has `sent` must stay acceptable."""
    forms = list(_list_forms(schema, document))
    entries = {path: {}}
    if sent and forms and all("enum" in form or "const" in form for form in forms):
        entries[path]["choices"] = [
            str(each) for form in forms for each in form.get("enum") or [form["const"]]
        ]
    for form in forms:
        for inner in (form.get("items"), form.get("additionalProperties")):
            if isinstance(inner, dict):
                entries |= _describe_json(path, inner, document, sent=sent)
        for name, inner in form.get("properties", {}).items():
            entries |= _describe_json(path + BELOW + name, inner, document, sent=sent)
            if sent and all(name in each.get("required", ()) for each in forms):
                entries[path + BELOW + name]["required"] = True
    return entries


def _list_forms(schema, document):
    if "$ref" in schema:
        target = document
        for step in schema["$ref"].split("/")[1:]:
            target = target[step]
        yield from _list_forms(target, document)
    elif alternatives := schema.get("anyOf") or schema.get("oneOf") or schema.get("allOf"):
        for each in alternatives:
            yield from _list_forms(each, document)
    elif schema.get("type") != "null":
        yield schema
