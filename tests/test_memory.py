import pytest

import learnfbp as lf
from learnfbp import memory


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/", {"memory.max": "5000"}),
        ("0::/slurm/job/step", {"slurm/job/memory.max": "5000\n", "slurm/job/step/memory.max": "max\n"}),
        ("5:cpu:/a\n4:memory:/docker/unseen", {"memory/memory.limit_in_bytes": "5000", "cpu/a/memory.max": "1"}),
    ],
)
def test_control_groups(tmp_path, groups, files):
    for name, text in {
        "proc/self/cgroup": groups,
        **{f"sys/fs/cgroup/{name}": text for name, text in files.items()},
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert memory.container_limit(tmp_path) == 5000
    assert memory.container_limit(tmp_path / "no Linux") is None


@pytest.mark.parametrize("limits", [{"MEM_PER_NODE": "200"}, {"MEM_PER_CPU": "100", "CPUS_ON_NODE": "2"}])
def test_work_beyond_a_jobs_memory_is_refused(monkeypatch, limits):
    for name, value in limits.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    with pytest.raises(lf.InputError, match=r"this job has 0\.2 GB"):
        lf.Spectral(lf.ParallelGeometry(128, 30))
