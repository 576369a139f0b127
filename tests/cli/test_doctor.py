import sys

from gpudeconv.backend.cuda import sources
from tests.simulation.emulator import kernel_names


def test_doctor_launches_every_kernel(command, ledger):
    done = command("doctor")
    assert done.status == 0
    assert "Simulated GPU" in done.out
    files = sources.directory().glob("*.cu")
    assert {name for file in files for name in kernel_names(sources.source(file.name))} <= set(
        ledger.counts
    )


def test_doctor_notices_a_wrong_kernel(command, ledger, monkeypatch):
    source = sources.source
    wrong = {file: source(file) for file in [p.name for p in sources.directory().glob("*.cu")]}
    wrong["jacobi.cu"] = wrong["jacobi.cu"].replace("alpha * flux", "-alpha * flux")
    monkeypatch.setattr(sources, "source", wrong.get)
    done = command("doctor")
    assert done.status == 1
    assert "FAILED irarrl" in done.out


def test_doctor_explains_a_missing_driver(command, ledger):
    sys.modules["cupy.cuda.runtime"].driverGetVersion = lambda: 0
    done = command("doctor")
    assert done.status == 0
    assert "No NVIDIA driver" in done.out
    assert command("doctor", "--device", "cuda").status == 1
