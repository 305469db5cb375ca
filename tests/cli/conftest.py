import shlex

import pytest

from gpucs.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """A command line in an empty folder: its exit code, and what it printed on each stream."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        try:
            code = main(shlex.split(line))
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run
