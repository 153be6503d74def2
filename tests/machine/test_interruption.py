"""That a run of days does stop. How soon is a matter for the benchmark."""

import signal
import subprocess
import sys

import pytest

SCRIPT = """if True:
    import os, sys, jaxactin as ja
    from jaxactin._io import progress
    progress._Log.advance = lambda _, count: os.write(1, b"%g\\n" % count)  # whole, from any thread
    settings = {"times": [1e7, 1e8], "n_filaments": 256, "progress": True}
    ja.simulate(ja.Model(), method="exact", threads=int(sys.argv[1]), **settings)
"""


@pytest.mark.parametrize("threads", ["1", "2"])
@pytest.mark.slow
def test_progress_moves_within_a_batch_and_ctrl_c_ends_the_process(threads):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", SCRIPT, threads], **pipes) as process:
        try:
            shares = [float(process.stdout.readline()) for _ in range(3)]
            process.send_signal(signal.SIGINT)
            _, errors = process.communicate(timeout=120)
        finally:
            process.kill()
    assert 0 < min(shares) <= max(shares) < 1
    assert errors.endswith("KeyboardInterrupt\n")
