"""A PKI that is made once per test run. Each name gives the same credentials every time."""

import atexit
import functools
import shutil
import tempfile
from datetime import timedelta

from negawatt.certs import Authority, Credentials


@functools.cache
def _authority(_label):
    directory = tempfile.mkdtemp(prefix="negawatt-pki-")
    atexit.register(shutil.rmtree, directory, ignore_errors=True)
    return Authority.create(directory)


def authority():
    return _authority("trusted")


def directory():
    """What `--certs` takes."""
    return authority().directory


@functools.cache
def vtn(certification=False):
    """RSA, with an ECC alternate."""
    return Credentials.from_directory(directory(), "vtn", certification=certification)


@functools.cache
def _issued(name, key):
    taken = (directory() / f"{name}.pem").exists()
    assert not taken, f"{name} was issued with the other kind of key; use another name"
    return authority().issue(name, key=key)


def ven(name="ven", key="ec"):
    """Valid for loopback too, so it can serve pushes. ECC keys are much quicker to make."""
    return _issued(name, key)


@functools.cache
def expired():
    """Negawatt refuses to use these itself: show them with `ssl.SSLContext.load_cert_chain`."""
    return authority().issue("expired", key="ec", valid_for=timedelta(days=-1))


@functools.cache
def foreign(name="stranger"):
    """Issued by another CA, but trusting ours."""
    issued = _authority("foreign").issue(name, key="ec")
    return Credentials(issued.cert, issued.key, authority().ca)
