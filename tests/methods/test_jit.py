import errno
import os
import subprocess
import sys
import time
from types import SimpleNamespace

import pytest

from hpcconn.numerics import jit, lanes

SCRIPT = """
from hpcconn.numerics.jit import kernel

@kernel()
def double(x):
    return 2 * x

print(double(2), double(1.5), sum(double.stats.cache_hits.values()))
"""


def test_each_cpu_and_signature_has_its_own_file_and_damage_only_recompiles(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)

    def run(**variables):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")} | variables
        return subprocess.check_output([sys.executable, tmp_path / "script.py"], env=environment)

    assert run() == run(NUMBA_CPU_NAME="generic") == b"4 3.0 0\n"
    files = [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]
    assert [path.suffix for path in files] == [".nbc"] * 4
    assert run() == b"4 3.0 2\n"
    for path in files:
        os.truncate(path, 100)
    assert run() == b"4 3.0 0\n"


HOLDER = """
import fcntl, sys
file = open(sys.argv[1], "ab")
fcntl.flock(file, fcntl.LOCK_EX)
print(flush=True)
sys.stdin.read()
"""


def triple(x):
    return 3 * x


def hits_in_new_kernel():
    compiled = jit.kernel()(triple)
    assert compiled(2) == 6
    return sum(compiled.stats.cache_hits.values())


@pytest.fixture
def cached(tmp_path, monkeypatch):
    """The file of `triple`, in a cache of its own."""
    monkeypatch.setattr(jit.numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(jit, "KERNELS", {})
    assert hits_in_new_kernel() == 0
    (path,) = tmp_path.rglob("*.nbc")
    return path


@pytest.mark.parametrize("fate", ["finishes", "is killed", "hangs"])
def test_a_process_waits_for_one_that_is_compiling(fate, cached, monkeypatch):
    content, lock = cached.read_bytes(), cached.with_suffix(".lock")
    cached.unlink()
    monkeypatch.setattr(jit, "_PATIENCE", 0.3 if fate == "hangs" else 600)
    words, pipe = [sys.executable, "-c", HOLDER, lock], subprocess.PIPE
    with subprocess.Popen(words, stdin=pipe, stdout=pipe) as holder:
        holder.stdout.readline()

        def while_waiting(_):
            if fate == "finishes" and lock.exists():
                cached.write_bytes(content)
                lock.unlink()
            if fate != "hangs":
                holder.kill()

        monkeypatch.setattr(
            jit, "time", SimpleNamespace(sleep=while_waiting, monotonic=time.monotonic)
        )
        assert hits_in_new_kernel() == (fate == "finishes")
    assert list(cached.parent.iterdir()) == [cached]


def test_the_lock_is_held_while_compiling_and_freed_after_an_error(cached, monkeypatch):
    cached.unlink()
    compiled, lock = jit.kernel()(triple), cached.with_suffix(".lock")

    def fail(*_):
        with lock.open() as file:
            raise RuntimeError("free" if jit._try_lock(file) else "held")

    monkeypatch.setattr(compiled._compiler, "compile", fail)
    with pytest.raises(RuntimeError, match="held"):
        compiled(2)
    assert not lock.exists()


def test_a_file_system_without_locks(cached, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    cached.unlink()
    monkeypatch.setattr(jit.fcntl, "flock", refuse)
    assert [hits_in_new_kernel(), hits_in_new_kernel()] == [0, 1]
    assert list(cached.parent.iterdir()) == [cached]


def test_shipped_code_is_chosen_only_where_it_can_run():
    v3, v4 = (",".join(features) for features in jit.LEVELS.values())
    assert jit.level_of(v3 + ",-avx512f,+sha") == "x86-64-v3"
    assert jit.level_of(v4) == "x86-64-v4"
    for features in ("", "+neon", v3.replace("+fma", "-fma"), v3 + ",+avx512f"):
        assert jit.level_of(features) is None


def test_shipped_code_is_loaded_where_no_folder_can_be_written(cached, tmp_path, monkeypatch):
    monkeypatch.setattr(jit, "SHIPPED", tmp_path / "shipped")
    model = jit.kernel()(triple).targetctx.codegen().magic_tuple()[1]
    monkeypatch.setattr(jit, "level_of", lambda _: model)
    jit.ship(f"{triple.__module__}.triple", (jit.numba.int64,))
    cached.unlink()
    monkeypatch.setattr("numba.core.caching.CacheImpl._locator_classes", [])
    monkeypatch.setattr(jit, "_use_temporary_folder", lambda: None)
    assert hits_in_new_kernel() == 1


@pytest.mark.parametrize(
    "gone", ["numba.core.serialize", "numba.core.compiler_lock", "_cache_file"]
)
def test_without_a_private_name_of_numba_kernels_compile_in_memory(gone, cached, monkeypatch):
    cached.unlink()
    enable_cache = jit._enable_cache

    def renamed(compiled):
        enable_cache(compiled)
        del compiled._cache._cache_file

    with monkeypatch.context() as patch:
        if gone == "_cache_file":
            patch.setattr(jit, "_enable_cache", renamed)
        else:
            patch.setitem(sys.modules, gone, None)
        compiled = jit.kernel()(triple)
    assert compiled(2) == 6
    assert list(cached.parent.iterdir()) == []


def test_the_lanes_are_those_of_the_cpu_that_numba_compiles_for(monkeypatch):
    triple_name, _, features = jit.kernel()(triple).targetctx.codegen().magic_tuple()
    if not triple_name.startswith("x86"):
        pytest.skip("only x86 has several widths")
    assert (48 if "+avx512f" in features.split(",") else 24) == lanes.WIDTH
    for level, expected in zip(jit.LEVELS.values(), [(8, 16), (16, 32)], strict=True):
        monkeypatch.setattr(jit.numba.config, "CPU_FEATURES", ",".join(level))
        assert lanes._register_file() == expected
