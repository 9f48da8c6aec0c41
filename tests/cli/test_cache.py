import pytest

SCENARIO = """
model = { kind = "lattice", shape = [8], move = { p = 1 } }
start = { x = [2, 4] }
run = { times = [3], realisations = 2 }
"""


@pytest.mark.slow
def test_a_damaged_compilation_cache_is_made_again(tmp_path, spawn):
    (tmp_path / "tiny.toml").write_text(SCENARIO)
    env = {"XDG_CACHE_HOME": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}

    def entries():
        process = spawn("-m", "rwjax", "run", tmp_path / "tiny.toml", "--out", tmp_path / "out", **env)
        assert (process.stderr.read(), process.wait()) == ("", 0)
        return {file: file.stat() for file in (tmp_path / "rwjax").glob("jit_run_chunk-*-cache")}

    for file in (first := entries()):
        file.write_bytes(file.read_bytes()[:100])
    (tmp_path / "rwjax/jit_unfinished-00-cache").write_bytes(b"")
    rebuilt = entries()
    assert first and rebuilt.keys() == first.keys() and all(stat.st_size > 1000 for stat in rebuilt.values())
    assert all(stat.st_mtime_ns == rebuilt[file].st_mtime_ns for file, stat in entries().items())
