import pytest
from jupyter_client.manager import start_new_kernel

from tests.conftest import EXAMPLES


@pytest.mark.filterwarnings("ignore")  # the kernel's client warns of its own matters
@pytest.mark.slow
def test_a_real_kernel_shows_progress_figures_and_a_table():
    manager, client = start_new_kernel(startup_timeout=120)

    def shown(code):
        messages = []
        reply = client.execute_interactive(code, output_hook=messages.append, timeout=300)
        assert reply["content"]["status"] == "ok", reply["content"]
        return [message["content"]["data"] for message in messages if "data" in message["content"]]

    try:
        run = "run = ja.simulate(ja.Model(), times=[20, 60], n_filaments=200)"
        bars = [data["text/html"] for data in shown(f"import fitting, jaxactin as ja; {run}")]
        assert '<progress value="200" max="200">' in bars[-2]
        assert shown("ja.plot.overview(run)")[-1]["image/png"]
        table = shown(f"fit = fitting.fit({str(EXAMPLES / 'means.csv')!r}); fit")[-1]["text/html"]
        assert "<th>rho_c</th>" in table
        assert shown("fit.plot()")[-1]["image/png"]
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
