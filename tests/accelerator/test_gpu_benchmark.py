"""`python -m benchmarks gpu` says what went wrong, and still writes its table."""

import pytest
from click.testing import CliRunner

import rwjax as rw
from benchmarks import gpu
from benchmarks.__main__ import main


def test_other_bits_and_failures_are_rows_of_the_table_and_fail_the_command(monkeypatch):
    def outcome(job, executor, realisations):
        if executor == "masked":
            raise rw.RunError("No room.")
        return gpu.Outcome("ab" if executor == "warp" else "cd", 1e-3, 2.0)

    def on_the_cpu(names, realisations):
        return {name: ["ab" if name in gpu.FAMILIES else [1.0, 2.0], 4e-3, 1.0] for name in names}

    monkeypatch.setattr(gpu, "on_the_cpu", on_the_cpu)
    monkeypatch.setattr(gpu, "solved", lambda name: gpu.Solved([1.0, 2.02], 1e-3, 2.0))
    monkeypatch.setattr(gpu, "outcome", outcome)
    result = CliRunner().invoke(main, ["gpu", "--quick"])
    assert result.exit_code == 1
    assert (
        "warp (first call 2.0 s) | 1 ms | the CPU, with the same bits (first call 1.0 s) | 4 ms | 0.25" in result.stdout
    )
    assert "OTHER VALUES than the CPU's, by 1e-02" in result.stdout
    assert "kernel | OTHER BITS" in result.stdout and "masked | failed: No room." in result.stdout
    monkeypatch.setattr(gpu, "DEADLINE", -1)
    assert CliRunner().invoke(main, ["gpu", "--quick"]).stdout.count("for lack of time") == 4


@pytest.mark.slow
@pytest.mark.parametrize("name", gpu.FAMILIES)
def test_a_digest_follows_the_realisations_but_not_their_number(name):
    job = gpu.FAMILIES[name]()
    few, more, shorter = (
        gpu.outcome(job._replace(end=end), "sequential", count).digest for end, count in ((3, 16), (3, 20), (2, 16))
    )
    assert few == more != shorter
