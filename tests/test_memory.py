import platform
import subprocess
import sys

import numpy as np
import psutil
import pytest

import learnfbp as lf
from learnfbp.system import memory

pytestmark = pytest.mark.quick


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


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="Only GNU's C library is asked.")
def test_the_room_of_freed_small_arrays_goes_back_to_the_system():
    arrays = [np.ones(2**13) for _ in range(2**11)]  # 128 MiB.
    arrays = arrays[::16]  # Those that stay keep the heap from shrinking by itself.
    before = psutil.Process().memory_info().rss
    memory.return_freed_memory()
    assert before - psutil.Process().memory_info().rss > 2**26
    assert all(array.all() for array in arrays)


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="Only GNU's C library has these options.")
def test_freed_slices_are_reused_without_being_cleared_anew():
    code = """
import resource, sys, numpy
from learnfbp.system.memory import keep_freed_memory
if sys.argv[1] == "keep":
    keep_freed_memory()
before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
for _ in range(50):
    slices = [numpy.ones(2**18) for _ in range(8)]
    del slices
print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
"""
    kept, plain = (int(subprocess.check_output([sys.executable, "-c", code, word])) for word in ("keep", "plain"))
    assert kept < plain / 5
