"""Every example in the README and the manual runs, and every link leads somewhere."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    """A block that is marked `py` needs PyTorch."""
    return re.findall(r"^```(python|py|sh)\n(.*?)^```", page.read_text("utf-8"), re.M | re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
def test_examples_run(page, run):
    names = {"__name__": "__main__"}
    for language, code in examples(page):
        if language == "py":
            pytest.importorskip("torch")
        if language != "sh":
            exec(code, names)
        else:
            for line in code.splitlines():
                assert run(line.removeprefix("gpucs "))[0] == 0, line
        assert all(Path(name).exists() for name in re.findall(r"\w+\.(?:png|zarr)", code))


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
