"""MkDocs hooks: the pages that are generated from the code, and links that leave the docs folder."""

import ast
import importlib
import logging
import pkgutil
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import click
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import negawatt
from negawatt.cli import main

ROOT = Path(__file__).resolve().parents[1]
FOLDERS = sorted(path.parent for path in ROOT.glob("*/__init__.py"))
_ROOT_PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
_LINK = re.compile(r"\]\((?!https?:|mailto:|#)([^)#]+)")
_log = logging.getLogger("mkdocs.plugins.negawatt")


def on_startup(command: str, dirty: bool) -> None:
    """Give mkdocstrings a folder that bears the package's name, which the checkout does not."""
    package = ROOT / "build" / "docs-source" / "negawatt"
    package.mkdir(parents=True, exist_ok=True)
    for path in (*FOLDERS, ROOT / "__init__.py"):
        (package / path.name).unlink(missing_ok=True)
        (package / path.name).symlink_to(path)


def on_config(config: MkDocsConfig) -> None:
    """Take the navigation from the README's table of pages, so that there is one list."""
    sections: dict[str, list[str]] = {}
    reader = ""
    for first_cell, rest in re.findall(r"^\|([^|]*)\|(.*)", _read_manual_table(), re.M):
        reader = first_cell.strip() or reader
        if pages := re.findall(r"\]\(docs/([^)]+)\)", rest):
            sections.setdefault(reader, []).extend(pages)
    packages = [f"reference/{package.__name__}.md" for package in _list_public_packages(negawatt)]
    sections["Reference"] = ["reference/commands.md", *packages, "reference/modules.md", "contributing.md"]
    config.nav = [{"Start": "index.md"}, *({title: pages} for title, pages in sections.items())]


def on_files(files: Files, config: MkDocsConfig) -> None:
    pages = {"reference/commands.md": "# Commands\n\n" + "\n".join(_describe_command(main, None))}
    pages["reference/modules.md"] = "\n".join(_map_modules())
    for package in _list_public_packages(negawatt):
        entries = "".join(f"\n::: {package.__name__}.{name}\n" for name in package.__all__)
        entries += "".join(f"\n::: {path}\n" for path in _list_services(package))
        pages[f"reference/{package.__name__}.md"] = f"# {package.__name__}\n\n{package.__doc__}\n{entries}"
    sources = {ROOT / name: page for name, page in _ROOT_PAGES.items()}
    for file in list(files.documentation_pages()):
        sources[ROOT / "docs" / file.src_uri] = file.src_uri
        files.remove(file)
    for path, page in sources.items():
        pages[page] = _relink(path, pages)
    for page, text in pages.items():
        files.append(File.generated(config, page, content=text))


def _read_manual_table() -> str:
    return (ROOT / "README.md").read_text(encoding="utf-8").partition("\n## Manual\n")[2]


def _relink(source: Path, pages: dict[str, str]) -> str:
    """Return a page's text with each link pointing into the site. A linked source file gets a page."""

    def point_into_site(link: re.Match[str]) -> str:
        target = (source.parent / link[1]).resolve()
        if not target.exists():
            _log.warning("%s links to %s, which does not exist", source.name, link[1])
            return link[0]
        if target.is_relative_to(ROOT / "docs"):
            return f"]({target.relative_to(ROOT / 'docs').as_posix()}"
        name = target.relative_to(ROOT).as_posix()
        return f"]({_ROOT_PAGES.get(name) or _add_source_page(target, pages)}"

    return _LINK.sub(point_into_site, source.read_text(encoding="utf-8"))


def _add_source_page(path: Path, pages: dict[str, str]) -> str:
    name = path.relative_to(ROOT).as_posix()
    page = f"source/{name.replace('/', '-').lstrip('.')}.md"
    if path.is_dir():
        shown = (each for each in sorted(path.iterdir()) if not each.name.startswith((".", "__")))
        body = "\n".join(f"- [{each.name}](../{_add_source_page(each, pages)})" for each in shown)
    else:
        body = f"````{path.suffix.lstrip('.')}\n{path.read_text(encoding='utf-8', errors='replace')}\n````"
    pages[page] = f"---\nsearch:\n  exclude: true\n---\n# {name}\n\n{body}\n"
    return page


def _list_public_packages(package: ModuleType) -> Iterator[ModuleType]:
    for found in pkgutil.iter_modules(package.__path__):
        if found.ispkg and not found.name.startswith("_") and found.name != "cli":
            module = importlib.import_module(f"{package.__name__}.{found.name}")
            yield module
            yield from _list_public_packages(module)


def _list_services(package: ModuleType) -> list[str]:
    """List the classes behind `trading.orders` and its like, which are public without being exported."""
    if package.__name__ != "negawatt.trading":
        return []
    kinds = (type(each) for name, each in vars(package.Trading()).items() if not name.startswith("_"))
    return [f"{kind.__module__}.{kind.__name__}" for kind in kinds if kind.__name__ not in package.__all__]


def _describe_command(command: click.Command, parent: click.Context | None) -> Iterator[str]:
    context = click.Context(command, info_name=command.name, parent=parent, terminal_width=110)
    yield f"## {context.command_path}\n\n```text\n{command.get_help(context)}\n```\n"
    if isinstance(command, click.Group):
        for name in command.list_commands(context):
            if inner := command.get_command(context, name):
                yield from _describe_command(inner, context)


def _map_modules() -> Iterator[str]:
    yield "# Map of the modules\n\nEach module, with the first sentence of its docstring.\n"
    for folder in FOLDERS:
        yield f"## {folder.name}\n\n| Module | Its job |\n|---|---|"
        for path in sorted(
            folder.rglob("*.py"), key=lambda each: (each.parent, each.stem != "__init__", each)
        ):
            summary = (ast.get_docstring(ast.parse(path.read_bytes())) or "").partition("\n\n")[0]
            name = path.relative_to(ROOT).as_posix().removesuffix("__init__.py")
            yield f"| `{name}` | {textwrap.shorten(summary, 300).replace('|', '&#124;')} |"
        yield ""
