"""The distribution `negawatt-ven`: its ways to install, its size, and that the VEN works with it alone."""

import os
import shutil
import subprocess
import sys
import tomllib
import zipfile

import pytest
from peer_environments import peer_python
from reference import ROOT, system_program

FOLDERS = ("certs", "schemas", "transport", "ven")
PROJECT = "deploy/negawatt-ven"
OFFLINE = ("--no-deps", "--no-build-isolation", "--no-index")
NEED_MORE = ("test_command.py", "test_small_install.py", "v2/test_openleadr.py")


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout[-5000:] + done.stderr[-5000:]
    return done.stdout


def files_in(folder):
    found = (path for path in folder.rglob("*") if path.is_file() and "__pycache__" not in path.parts)
    return {path.relative_to(folder).as_posix() for path in found}


@pytest.fixture(scope="module")
def expected():
    return {"__init__.py", "py.typed"} | {
        f"{name}/{each}" for name in FOLDERS for each in files_in(ROOT / name)
    }


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder, before = tmp_path_factory.mktemp("wheel"), files_in(ROOT / PROJECT)
    run(sys.executable, "-m", "pip", "wheel", ROOT / PROJECT, "--wheel-dir", folder, *OFFLINE)
    assert files_in(ROOT / PROJECT) == before
    return next(folder.glob("negawatt_ven-*.whl"))


def test_the_wheel_has_the_vens_folders_and_no_others(wheel, expected, tmp_path):
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path)
    assert files_in(tmp_path / "negawatt") == expected


def test_it_needs_three_libraries_in_the_versions_that_negawatt_does():
    small, whole = (
        tomllib.loads((ROOT / folder / "pyproject.toml").read_text())["project"] for folder in (PROJECT, ".")
    )
    assert [each.partition(">")[0] for each in small["dependencies"]] == ["aiohttp", "cryptography", "lxml"]
    assert set(small["dependencies"]) <= set(whole["dependencies"])


@pytest.mark.long
@pytest.mark.parametrize("source", ["folder", "git URL", "source archive"])
def test_it_installs_from_source(source, expected, tmp_path):
    target = ROOT / PROJECT
    if source == "source archive":
        run(sys.executable, "-m", "build", "--sdist", "--no-isolation", "--outdir", tmp_path, target)
        target = next(tmp_path.glob("*.tar.gz"))
    elif source == "git URL":
        repository = tmp_path / "repository"
        for folder in (*FOLDERS, "market", PROJECT):
            shutil.copytree(ROOT / folder, repository / folder)
        for name in ("__init__.py", "py.typed", "LICENSE", "pyproject.toml", ".gitignore"):
            shutil.copy(ROOT / name, repository)
        git = [system_program("git"), "-c", "user.name=Test", "-c", "user.email=test@example.com"]
        for command in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Copy"]):
            run(*git, *command, cwd=repository)
        target = f"git+{repository.as_uri()}#subdirectory={PROJECT}"
    run(sys.executable, "-m", "pip", "install", target, "--target", tmp_path / "site", "--no-deps")
    assert files_in(tmp_path / "site/negawatt") == expected


def installed_bytes(python):
    folder = next(python.parents[1].glob("lib/*/site-packages"))
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


@pytest.mark.long
def test_alone_it_is_no_larger_than_openleadr_and_passes_the_vens_tests(wheel, tmp_path):
    pins, python = ("--constraint", str(ROOT / "constraints.txt")), tmp_path / "venv/bin/python"
    run(sys.executable, "-m", "venv", tmp_path / "venv")
    run(python, "-m", "pip", "install", wheel, *pins)
    ours, theirs = installed_bytes(python), installed_bytes(peer_python("openleadr", "openleadr", *pins))
    print(f"negawatt-ven: {ours / 1e6:.1f} MB, openleadr: {theirs / 1e6:.1f} MB")
    assert ours <= theirs

    run(python, "-m", "pip", "install", "pytest", "pytest-asyncio", "jsonschema", "pyyaml", *pins)
    left_out = [f"--ignore={ROOT}/tests/ven/{each}" for each in NEED_MORE]
    options = ["-q", "-m", "not long", "-p", "no:cacheprovider", f"--confcutdir={ROOT}/tests/ven"]
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    found = run(python, "-c", "import negawatt; print(negawatt.__file__)", cwd=tmp_path, env=environment)
    assert found.startswith(str(tmp_path))
    run(python, "-m", "pytest", *options, *left_out, ROOT / "tests/ven", cwd=tmp_path, env=environment)
