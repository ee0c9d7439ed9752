"""The examples and the manual's code run as they are, and print what they promise."""

import os
import re
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
# A pattern for the output; a captured number must lie within the limits.
PROMISES = {
    "adam_in_turn": (r"weights: 30\nheld-out accuracy: (\S+)", 0.9, 1),
    "choose_sparsity": (r"BIC keeps: sex bmi bp s3 s(\d)\n", 5, 5),
    "compressed_sensing": (r"relative error: (\S+)", 0, 0.01),
    "custom_loss": (r"\[10, 200, 333\]\n.*prediction: (\S+)", 0.88, 0.92),
    "demo": (r"(?s)worst texture.*5 features: (\S+)\n.*all 30", 0.9, 1),
    "ising_graph": (r"found: (\d+) of 40", 40, 40),
    "large_p": (r"found: (\d+) of 20", 20, 20),
    "multi_class": (r"50 weights on \d+ pixels\n.*accuracy: (\S+)\n.*on 16 pixels", 0.88, 1),
    "sparse_probe": (r"accuracy: (\S+)", 0.9, 1),
}
SCRIPTS = sorted({path.stem for path in ROOT.glob("examples/*.py")} - {"distributed"})
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")


@pytest.mark.parametrize("name", SCRIPTS)
def test_example(name, capsys):
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    pattern, low, high = PROMISES[name]
    assert low <= float(re.search(pattern, capsys.readouterr().out)[1]) <= high


def test_the_torchrun_example():
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    options = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    command = [sys.executable, "-m", "torch.distributed.run", *options]
    loopback = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    output = subprocess.check_output(
        [*command, ROOT / "examples/distributed.py"],
        env=os.environ | loopback,
        text=True,
        timeout=200,
    )
    first, second = re.findall(r"rank \d: (.*)", output)
    assert first == second and first.startswith("columns [3, 141, 592, 653]")


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def test_the_readme_finds_the_ten_columns():
    names = {}
    exec(blocks(ROOT / "README.md")[0], names)
    assert names["optimizer"].support.tolist() == names["truth"].nonzero()[:, 0].tolist()


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_the_code_of_a_page_fits_a_model(page):
    names = {}
    exec(compile("\n".join(blocks(page)), page.name, "exec"), names)
    assert len(names["model"][-1].support_ if "model" in names else names["optimizer"].support)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
