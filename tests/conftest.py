import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import jaxactin as ja
from benchmarks import peers
from jaxactin._run.ensemble import Ensemble
from jaxactin._run.output import Output

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"

# One for all of xdist's workers and the commands that they start, since compiling is most of the
# suite's time.
_CACHE = tempfile.TemporaryDirectory()
if "PYTEST_XDIST_WORKER" not in os.environ:
    os.environ["JAXACTIN_CACHE"] = os.environ.get("JAXACTIN_TEST_CACHE", _CACHE.name)

# A shell has its background jobs, and so their children, ignore Ctrl-C.
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_unconfigure():
    _CACHE.cleanup()


def python(*arguments, **options):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)


def planned(protocol, times, n_filaments):
    """The work of a plain run of the default model, without running it."""
    output = Output(np.atleast_1d(times).astype(float))
    groups = {"end": output.times[-1], "seeds": 0, "first_filament": 0, "sizes": n_filaments}
    return Ensemble.of(ja.Model(), [protocol], {}, **groups).work(output)


@pytest.fixture(scope="session")
def gillespie(tmp_path_factory):
    return peers.compiled("gillespie", tmp_path_factory.mktemp("programs"))


@pytest.fixture(scope="session")
def buffers_program(tmp_path_factory):
    return peers.compiled("buffers", tmp_path_factory.mktemp("programs"))


@pytest.fixture(scope="session")
def pool_program(tmp_path_factory):
    return peers.compiled("pool", tmp_path_factory.mktemp("programs"))


@pytest.fixture
def cli(capsys):
    """Run the command line in this process, and return its status, output and errors."""
    from jaxactin._cli.main import run

    def invoke(*arguments):
        status = run(list(map(str, arguments)))
        return status, *capsys.readouterr()

    return invoke
