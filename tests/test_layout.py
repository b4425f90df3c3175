"""The shape of the source, where import-linter's contracts do not reach."""

import inspect

import grimp
import pytest
from reference import ROOT
from surface import public_packages

# `Results.to_html` and `to_junit` are public methods, and their renderers take `Results`.
EXCUSED = {("negawatt.conformance._results", f"negawatt.conformance.{name}") for name in ("_html", "_junit")}


@pytest.mark.parametrize("folder", ["trading", "ven", "vtn"])
def test_a_large_folder_has_few_files_directly_inside(folder):
    assert len(list((ROOT / folder).glob("*.py"))) <= 12


def test_no_module_imports_itself_by_way_of_others():
    graph = grimp.build_graph("negawatt", cache_dir=None)
    imports = {
        name: {each for each in graph.find_modules_directly_imported_by(name) if (name, each) not in EXCUSED}
        for name in graph.modules
    }
    while leaves := {name for name, imported in imports.items() if imported.isdisjoint(imports)}:
        imports = {name: imported for name, imported in imports.items() if name not in leaves}
    while roots := imports.keys() - set().union(*imports.values()):
        imports = {name: imported for name, imported in imports.items() if name not in roots}
    assert sorted(imports) == []


def test_every_exported_class_and_function_has_a_docstring():
    exported = {
        (package.__name__, name): getattr(package, name)
        for package in public_packages()
        for name in package.__all__
    }
    ours = {key: each for key, each in exported.items() if inspect.isclass(each) or inspect.isfunction(each)}
    bare = [
        key for key, each in ours.items() if not each.__doc__ or each.__doc__.startswith(f"{each.__name__}(")
    ]
    assert bare == []
