"""The notebook, in a real kernel."""

import nbformat
import pytest
from helpers import EXAMPLES, PATIENCE, environment
from nbclient import NotebookClient


@pytest.mark.thorough
def test_the_notebook_goes_from_a_filter_to_an_object_file(tmp_path):
    notebook = nbformat.read(EXAMPLES / "filter_to_board.ipynb", as_version=4)
    client = NotebookClient(notebook, timeout=PATIENCE, resources={"metadata": {"path": tmp_path}})
    client.execute(env=environment(IPYTHONDIR=str(tmp_path / "ipython")))
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    shown = [output["data"] for output in outputs if "data" in output]
    assert "Whole attitude error" in shown[0]["text/html"]
    assert (shown[1]["text/plain"], "image/png" in shown[2]) == ("'good'", True)
    printed = "".join(output.get("text", "") for output in outputs)
    assert "20 of 20 runs completed" in printed and "2 settings" in printed and "2 good" in printed
    assert (tmp_path / "firmware/flightsw.o").read_bytes().startswith(b"\x7fELF\x01")
