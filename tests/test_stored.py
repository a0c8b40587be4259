"""Run folders as each format version wrote them, less their pictures. Never rewrite them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from torchspde.cli import main

FOLDERS = sorted(path.parent for path in Path(__file__).parent.glob("stored/*/*/result.json"))
# These keys must stay, but their values are timings, wordings or extrapolations that may improve.
FREE = {"torchspde_version", "seconds", "files", "engine_reason", "warnings"}
FREE |= {"bias", "rmse", "rates", "savings"}


def assert_keeps(new, old, where="result", free=False):
    """Every key of the old content is still there, with the same value. Keys may be added."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert key in new, f"{where}.{key} is gone"
            assert_keeps(new[key], value, f"{where}.{key}", free or key in FREE)
    elif isinstance(old, list):
        for pair in zip(new, old, strict=not free):
            assert_keeps(*pair, where, free)
    elif not free:
        assert new == (pytest.approx(old, rel=1e-6) if isinstance(old, float) else old), where


def test_every_command_has_a_stored_run():
    commands = {json.loads((path / "result.json").read_text())["command"] for path in FOLDERS}
    assert commands == {"estimate", "diagnose", "simulate"}


@pytest.mark.parametrize("stored", FOLDERS, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_a_stored_config_still_gives_its_stored_result_and_arrays(stored, tmp_path, monkeypatch):
    monkeypatch.setattr("torchspde.cli.output.Output.draw", lambda *_: None)
    old = json.loads((stored / "result.json").read_text())
    folder = shutil.copytree(stored, tmp_path / "run")
    flags = ["--config", str(folder / "config.yaml"), "--out", str(folder), "--overwrite"]
    assert main([old["command"], *flags]) == 0
    assert_keeps(json.loads((folder / "result.json").read_text()), old)
    for name in old["files"]:
        if name.endswith(".npy"):
            new, kept = np.load(folder / name), np.load(stored / name)
            assert (new.dtype, new.shape) == (kept.dtype, kept.shape)
            np.testing.assert_allclose(new, kept, rtol=1e-6, atol=1e-9)
