"""`negawatt validate`"""

import codecs
from pathlib import Path
from typing import Any

import click

from .. import schemas
from ._output import BadInput, json_option, print_json


@click.command("validate")
@click.argument(
    "files", nargs=-1, required=True, type=click.Path(exists=True, dir_okay=False, allow_dash=True)
)
@click.option("--strict", is_flag=True, help="Refuse the known quirks of other stacks too.")
@click.option(
    "--schema",
    "schema_dir",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="A folder with the OpenADR Alliance's XSDs, to use in place of ours.",
)
@click.option(
    "--profile",
    type=click.Choice(["3.0", "3.1"]),
    help="The version of JSON files.  [default: the better fit]",
)
@json_option
def command(
    files: tuple[str, ...], strict: bool, schema_dir: Path | None, profile: str | None, as_json: bool
) -> None:
    """Check OpenADR 2.0 XML and OpenADR 3 JSON against the schema. A FILE of - is standard input.

    An error gives the line, the element's path and what was expected. Tolerated quirks, and event rules that
    a schema-valid message breaks, are warnings.
    """
    verdicts = [_judge(file, strict, schema_dir, profile) for file in files]
    valid = all(verdict["valid"] for verdict in verdicts)
    if as_json:
        print_json({"valid": valid, "files": verdicts})
    else:
        for verdict in verdicts:
            _print(verdict)
    if not valid:
        raise SystemExit(1)


def _judge(file: str, strict: bool, schema_dir: Path | None, profile: str | None) -> dict[str, Any]:
    try:
        with click.open_file(file, "rb") as stream:
            data = stream.read()
        if profile or data.removeprefix(codecs.BOM_UTF8).lstrip().startswith((b"{", b"[")):
            return _judge_json(file, data.removeprefix(codecs.BOM_UTF8), strict, profile)
        quirks: list[schemas.Quirk] = []
        schema = _main_file(schema_dir, data) if schema_dir else None
        errors = schemas.validate(data, strict=strict, schema=schema, on_quirk=quirks.append)
    except (OSError, ValueError) as error:
        raise BadInput(str(error)) from None
    warnings = [f"tolerated the quirk {quirk}; --strict shows where" for quirk in quirks]
    message = None if errors else _decoded(data)
    if isinstance(message, schemas.DistributeEvent):
        warnings += [
            f"event {event.event_id!r}: {fault}"
            for event in message.events
            for fault in schemas.check_event(event)
        ]
    return {
        "file": file,
        "valid": not errors,
        "message": message and f"oadr{type(message).__name__}",
        "errors": [{"line": error.line, "path": error.path, "reason": error.reason} for error in errors],
        "warnings": warnings,
    }


def _judge_json(file: str, data: bytes, strict: bool, profile: str | None) -> dict[str, Any]:
    from ..conformance._json_message import parse_json
    from ..conformance._v3._documents import judge_document

    try:
        verdict = judge_document(parse_json(data), profile)
    except ValueError as error:
        fault = {
            "line": getattr(error, "lineno", None),
            "path": "",
            "reason": f"not JSON: {getattr(error, 'msg', error)}",
        }
        return {"file": file, "valid": False, "message": None, "errors": [fault], "warnings": []}
    errors, warnings = (
        (verdict.errors + verdict.warnings, []) if strict else (verdict.errors, verdict.warnings)
    )
    return {
        "file": file,
        "valid": not errors,
        "message": None if errors else f"OpenADR {verdict.profile} {verdict.kind}",
        "profile": verdict.profile,
        "errors": [
            {"line": None, "path": each.path or "/", "reason": f"{each.fault} (as {verdict.profile})"}
            for each in errors
        ],
        "warnings": [f"{each.path or '/'}: {each.fault}" for each in warnings],
    }


def _decoded(data: bytes) -> schemas.Message | None:
    try:
        return schemas.decode(data)
    except schemas.DecodeError:  # another schema can accept what ours does not
        return None


def _main_file(folder: Path, data: bytes) -> Path | None:
    try:
        profile = schemas.profile_of(schemas.parse(data))
    except schemas.DecodeError:
        return None  # it is refused before any schema is needed
    name = f"oadr_{profile.replace('.', '')}.xsd"
    for path in (
        folder / name,
        *sorted(folder.glob(f"*/{name}")),
        folder / profile / "oadr.xsd",
        folder / "oadr.xsd",
    ):
        if path.is_file():
            return path
    raise BadInput(f"--schema: {folder} has no {name}, which an OpenADR {profile} message needs")


def _print(verdict: dict[str, Any]) -> None:
    file = click.format_filename(verdict["file"])
    if verdict["valid"]:
        click.echo(f"{file}: valid {verdict['message'] or 'message'}")
    for error in verdict["errors"]:
        place = (error["line"] and f"line {error['line']}", error["path"])
        click.echo(": ".join(part for part in (file, *place, error["reason"]) if part))
    for warning in verdict["warnings"]:
        click.echo(f"{file}: warning: {warning}")
