import csv
import io
from dataclasses import dataclass
from pathlib import Path

import pytest

from snl_registration.cli.main import main


@dataclass
class Run:
    status: int
    out: str
    err: str

    @property
    def rows(self):
        return list(csv.DictReader(io.StringIO(self.out)))

    @property
    def nodes(self):
        return {row["id"]: row for row in self.rows}

    def place(self, node):
        return [float(self.nodes[node][axis]) for axis in "xyz" if axis in self.nodes[node]]


@pytest.fixture
def snl(tmp_path, monkeypatch, capsys):
    """Runs `snl` in an empty folder. Each keyword is first written there as `<name>.csv`."""
    monkeypatch.chdir(tmp_path)

    def run(*words, **files):
        for name, text in files.items():
            Path(f"{name}.csv").write_text(text, encoding="utf-8")
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        return Run(status, *capsys.readouterr())

    return run
