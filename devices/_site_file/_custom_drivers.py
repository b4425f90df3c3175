"""A vendor's own driver, named `module:Class` in a site file."""

import importlib
import importlib.machinery
import inspect
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from .._interfaces import Load
from ._errors import ConfigError, naming_key
from ._tables import Raw

_site_folders: set[str] = set()  # those that we have put on the module path


def build_custom_driver(driver: object, options: Raw, interface: type, where: str, folder: Path) -> Any:
    """Call the class with the table's other keys. Raises ConfigError if that cannot be done."""
    module, _, name = str(driver).partition(":")
    if not name.isidentifier() or not all(part.isidentifier() for part in module.split(".")):
        built_in = "'points', 'simulated'" if interface is Load else "'points', 'sunspec', 'simulated'"
        raise ConfigError(f"{where}.driver: must be {built_in} or 'module:Class', not {driver!r}")
    try:
        found = getattr(_import_module(module, str(folder)), name)
    except (ImportError, AttributeError, SyntaxError) as error:
        raise ConfigError(f"{where}.driver: cannot import {driver}: {error}") from None
    if not (isinstance(found, type) and issubclass(found, interface)) or inspect.isabstract(found):
        raise ConfigError(
            f"{where}.driver: {driver} does not implement negawatt.devices.{interface.__name__}"
        )
    try:
        inspect.signature(found).bind(**options)
    except TypeError as error:
        raise ConfigError(f"{where}: {driver}: {error}") from None
    with naming_key(where):
        return found(**options)


def _import_module(name: str, folder: str) -> ModuleType:
    """Import an installed module, or else one beside the site file, which never hides an installed one."""
    top = name.partition(".")[0]
    importlib.invalidate_caches()
    if importlib.machinery.PathFinder.find_spec(top, [folder]) is not None:
        if folder not in sys.path or folder in _site_folders:
            _site_folders.add(folder)
            others = [each for each in sys.path if each in _site_folders and each != folder]
            sys.path[:] = [*(each for each in sys.path if each not in _site_folders), folder, *others]
        loaded = getattr(sys.modules.get(top), "__file__", None)
        home = loaded and str(Path(loaded).parents[Path(loaded).stem == "__init__"])
        if home != folder and home in _site_folders:  # another site's driver of the same name
            for each in [each for each in sys.modules if each.partition(".")[0] == top]:
                del sys.modules[each]
    return importlib.import_module(name)
