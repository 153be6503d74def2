import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"

# Lets the commands that a test starts reuse the kernels that earlier tests compiled.
_CACHE = tempfile.TemporaryDirectory()
os.environ["JAXACTIN_CACHE"] = _CACHE.name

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


@pytest.fixture
def cli(capsys):
    """Run the command line in this process, and return its status, output and errors."""
    from jaxactin._cli.main import run

    def invoke(*arguments):
        status = run(list(map(str, arguments)))
        return status, *capsys.readouterr()

    return invoke
