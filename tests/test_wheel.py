import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow


def test_the_wheel_trains_outside_the_checkout_and_writes_nothing_into_itself(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=Path(__file__).parents[1], check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert "learnfbp/py.typed" in wheel.namelist()
        wheel.extractall(tmp_path / "site")
    before = set((tmp_path / "site").rglob("*"))
    code = """
import sys, learnfbp.cli.config, learnfbp.cli.main
print(learnfbp.cli.config.CONFIG_FOLDER)
words = "train geometry.image_size=8 data.train_size=4 data.test_size=4 fit=exact compare=[]"
sys.exit(learnfbp.cli.main.main(words.split()))
"""
    settings = os.environ | {"PYTHONPATH": str(tmp_path / "site"), "PYTHONDONTWRITEBYTECODE": "1"}
    result = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=settings, capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
    assert result.stdout.startswith(str(tmp_path.resolve() / "site" / "learnfbp" / "conf"))
    assert len(list(tmp_path.glob("runs/*/report.html"))) == 1
    assert set((tmp_path / "site").rglob("*")) == before
