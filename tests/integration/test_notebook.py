"""What a cell shows while it trains, in a real Jupyter kernel."""

from jupyter_client.manager import KernelManager
from support import tiny


def test_a_cell_shows_the_log_and_a_bar_unless_it_is_told_not_to(pair_run, tmp_path):
    manager = KernelManager(transport="ipc", ip=str(tmp_path / "k"), connection_file=str(tmp_path / "kernel.json"))
    manager.start_kernel(cwd=str(tmp_path))
    client = manager.client()

    def shown(code):
        messages = []
        reply = client.execute_interactive(code, output_hook=messages.append, timeout=240)
        assert reply["content"]["status"] == "ok", reply["content"]
        return "".join(one["content"]["text"] for one in messages if one["msg_type"] == "stream")

    try:
        client.start_channels()
        client.wait_for_ready(240)
        train = f"hpc_ldm.train({str(pair_run / 'data')!r}, FOLDER, {tiny(4)}, device='cpu')"
        text = shown(f"import logging, hpc_ldm; FOLDER = 'first'; {train}")
        assert "Training [" in text and "] 0 of 4" in text and "Step 4 of 4: loss" in text
        assert text.rstrip().endswith("model.safetensors.")
        assert shown("logger = logging.getLogger('hpc_ldm'); print(logger.level, logger.handlers)") == "0 []\n"
        assert not shown(f"logger.setLevel('WARNING'); FOLDER = 'second'; {train}")
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
