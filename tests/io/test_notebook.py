import json

import pytest
from jupyter_client.manager import start_new_kernel

from tests.conftest import EXAMPLES


@pytest.mark.filterwarnings("ignore")  # the kernel's client warns of its own matters
@pytest.mark.slow
@pytest.mark.extra
def test_the_notebook_runs_in_a_real_kernel_and_shows_progress_figures_and_a_table():
    manager, client = start_new_kernel(startup_timeout=120)

    def shown(code):
        messages = []
        reply = client.execute_interactive(code, output_hook=messages.append, timeout=300)
        assert reply["content"]["status"] == "ok", reply["content"]
        return [message["content"]["data"] for message in messages if "data" in message["content"]]

    try:
        notebook = json.loads((EXAMPLES / "first_look.ipynb").read_text(encoding="utf-8"))
        code = (
            "".join(cell["source"]) for cell in notebook["cells"] if cell["cell_type"] == "code"
        )
        _, simulated, _, fitted, drawn = map(shown, code)
        assert any('<progress value="200" max="200">' in d.get("text/html", "") for d in simulated)
        assert simulated[-1]["image/png"]
        assert "<th>rho_c</th>" in fitted[-1]["text/html"]
        assert drawn[-1]["image/png"]
        assert shown("0.008 < result.rho_c.estimate < 0.012")[-1]["text/plain"] == "True"
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
