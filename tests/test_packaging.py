"""What a user gets from a wheel or a git URL, away from the checkout and with no extras."""

import os
import re
import shutil
import subprocess
import sys
import zipfile

import pytest
from reference import ROOT, system_program

pytestmark = pytest.mark.long

FOLDERS = sorted(path.parent.name for path in ROOT.glob("*/__init__.py"))
EXTRAS = (
    "asyncpg greenlet slixmpp bacpypes3 pymodbus highspy matplotlib python_calamine scipy openleadr".split()
)
PLAIN_INSTALL = f"""
import sys
sys.modules.update(dict.fromkeys({EXTRAS}))
import negawatt.cli
assert negawatt.__file__.startswith(sys.argv.pop(1)), negawatt.__file__
negawatt.cli.main()
"""


def pip(*arguments):
    command = [
        sys.executable,
        "-m",
        "pip",
        *map(str, arguments),
        "--no-deps",
        "--no-build-isolation",
        "--no-index",
    ]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def negawatt(installed, *arguments):
    command = [sys.executable, "-c", PLAIN_INSTALL, str(installed), *arguments]
    environment = os.environ | {"PYTHONPATH": str(installed)}
    return subprocess.run(command, cwd=installed.parent, env=environment, capture_output=True, text=True)


def files_in(folder):
    found = (path for path in folder.rglob("*") if path.is_file() and "__pycache__" not in path.parts)
    return {path.relative_to(folder).as_posix() for path in found}


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A copy to build in, so that the checkout stays clean."""
    copy = tmp_path_factory.mktemp("source")
    for folder in FOLDERS:
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("__init__.py", "__main__.py", "py.typed", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    return copy, files_in(copy) - {"pyproject.toml", "README.md", "LICENSE"}


@pytest.fixture(scope="module")
def installed(source, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    pip("wheel", shutil.copytree(source[0], folder / "source"), "--wheel-dir", folder)
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
        wheel.extractall(folder / "site")
    return folder / "site"


def test_the_wheel_has_every_module_and_data_file(source, installed):
    assert files_in(installed / "negawatt") == source[1]


def test_a_git_url_installs_the_same_files(source, tmp_path):
    git = [system_program("git"), "-c", "user.name=Test", "-c", "user.email=test@example.com"]
    repository = shutil.copytree(source[0], tmp_path / "repository")
    shutil.copy(ROOT / ".gitignore", repository)
    for command in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Copy"]):
        subprocess.run(git + command, cwd=repository, check=True, capture_output=True)
    pip("install", f"git+{repository.as_uri()}", "--target", tmp_path / "site", "--no-compile")
    assert files_in(tmp_path / "site/negawatt") == source[1]
    assert (tmp_path / "site/bin/negawatt").exists()


def test_a_plain_install_plays_the_demo(installed):
    done = negawatt(installed, "demo")
    assert (done.returncode, done.stderr) == (0, "")
    for told in ("generated from seed 1", "It clears", "cold-store has opted out", "pumps, a reserve site"):
        assert told in done.stdout
    assert re.search(r"office +building +accepted", done.stdout)
    assert re.search(r"depot +battery +accepted", done.stdout)
    assert 97 <= int(re.search(r"delivered (\d+)%", done.stdout)[1]) <= 120


def test_a_missing_extra_gives_the_install_command(installed):
    done = negawatt(installed, "market", "day-ahead", str(ROOT / "examples/island_day.json"))
    assert done.returncode == 2
    assert re.fullmatch(r"Error: .*pip install '\.\[analysis\]'\n", done.stderr)
