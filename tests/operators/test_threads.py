import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import learnfbp as lf
from learnfbp.operators import threads

GEOMETRY = lf.ParallelGeometry(80, 70)

WORKERS = """
import sys, torch, learnfbp as lf
torch.set_num_threads(2)
radon, images = lf.Radon(lf.ParallelGeometry(40, 70)), torch.rand(2, 32, 40, 40)
def project(batch):
    return radon(batch[0]), batch[0]
if __name__ == "__main__":
    radon(images[0])
    for method in ("fork", "spawn"):
        loader = torch.utils.data.DataLoader(images, num_workers=1, collate_fn=project, multiprocessing_context=method)
        for result, source in loader:
            assert torch.equal(result, radon(source))
            print(method)
    assert torch.get_num_threads() == 2
"""


@pytest.fixture
def set_threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.mark.parametrize("batch", [1, 32])
@pytest.mark.parametrize("openmp", [True, False])
@pytest.mark.parametrize(
    "rays",
    [
        (GEOMETRY,),
        (GEOMETRY, "fourier"),
        (lf.FanGeometry(80, 70, None, 2.0, 3.0),),
        (lf.FanGeometry(80, 70, None, 4.0, 6.0),),
    ],
)
def test_the_same_bits_on_any_number_of_threads_and_at_once(rays, batch, openmp, set_threads, monkeypatch):
    if not openmp:
        monkeypatch.setattr(threads, "_on_openmp", None)
    image = torch.rand(batch, 80, 80)

    def there_and_back(_=None):
        return lf.BackProjection(*rays)(lf.Radon(*rays)(image))

    set_threads(1)
    expected = there_and_back()
    set_threads(3)
    with ThreadPoolExecutor(2) as pool:
        assert all(torch.equal(result, expected) for result in [there_and_back(), *pool.map(there_and_back, range(4))])


@pytest.mark.parametrize("count", [1, 3])
def test_jobs_use_torchs_number_of_threads(count, set_threads):
    set_threads(count)
    seen, meeting = set(), threading.Barrier(count, timeout=60)

    def work(_):
        seen.add(threading.get_ident())
        meeting.wait()

    threads.run_jobs(work, range(3 * count))
    assert len(seen) == count


def test_a_failure_on_any_thread_is_raised(set_threads):
    set_threads(2)
    with pytest.raises(ZeroDivisionError):
        threads.run_jobs(lambda job: 1 / job, [3, 2, 1, 0])


def test_forked_and_spawned_workers(tmp_path):
    (tmp_path / "workers.py").write_text(WORKERS)
    result = subprocess.run([sys.executable, tmp_path / "workers.py"], capture_output=True, text=True, timeout=300)
    assert result.stdout.split() == ["fork", "fork", "spawn", "spawn"], result.stderr


@pytest.mark.parametrize("processor", ["haswell", "generic"])
def test_other_processors_without_a_compiler_or_a_cache(processor, tmp_path):
    if processor == "haswell" and torch.backends.cpu.get_cpu_capability() not in ("AVX2", "AVX512"):
        pytest.skip("this CPU cannot run AVX2")
    code = """
import torch, learnfbp as lf
from learnfbp.operators import portable_call
from learnfbp.operators.kernels import simd
assert simd.WIDTH == 8
radon, image = lf.Radon(lf.ParallelGeometry(30, 17)), torch.rand(1, 30, 30)
torch.testing.assert_close(sinogram := radon(image), portable_call(radon, image), atol=1e-4, rtol=0)
back = lf.BackProjection(radon.geometry)
torch.testing.assert_close(back(sinogram), portable_call(back, sinogram), atol=1e-4, rtol=0)
"""
    (tmp_path / "file").touch()
    settings = {
        "NUMBA_CPU_NAME": processor,
        "NUMBA_CPU_FEATURES": "",
        "LEARNFBP_CACHE": str(tmp_path / "file"),
        "PATH": "",
    }
    result = subprocess.run([sys.executable, "-c", code], env=os.environ | settings, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
