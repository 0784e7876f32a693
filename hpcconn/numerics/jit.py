"""numba, with a cache that a read-only install, many ranks and different CPUs can share."""

import fcntl
import hashlib
import os
import pickle
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numba

# containers/precompile.py fills this folder, with a folder for each of `LEVELS`.
SHIPPED = Path(__file__).with_name("compiled")
_V3 = "avx avx2 bmi bmi2 cx16 f16c fma lzcnt movbe popcnt sahf sse4.2 xsave"
LEVELS = {
    "x86-64-v3": {f"+{name}" for name in _V3.split()},
    "x86-64-v4": {
        f"+{name}" for name in f"{_V3} avx512f avx512bw avx512cd avx512dq avx512vl".split()
    },
}
KERNELS: dict[str, Any] = {}  # of the modules imported so far, by full name

_PATIENCE = 60.0  # s; the lock of a stopped process, or of a dead node on NFS, can stay for long
_POLL = 0.1
_saving = True


@contextmanager
def without_saving() -> Iterator[None]:
    """What this process compiles meanwhile stays in its memory."""
    global _saving
    _saving = False
    try:
        yield
    finally:
        _saving = True


def level_of(features: str) -> str | None:
    """The generic level whose code runs with these LLVM features, at their width of vectors."""
    present = set(features.split(","))
    level = "x86-64-v4" if "+avx512f" in present else "x86-64-v3"
    return level if LEVELS[level] <= present else None


def _read(path: Path) -> Any:
    with suppress(OSError):
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            return pickle.loads(content[32:])
    return None


@contextmanager
def _turn(path: Path) -> Iterator[None]:
    """Wait for whoever is compiling `path`, or else make the others wait.

    The lock only saves work, so whatever goes wrong with it, the caller goes ahead.
    """
    lock, deadline = path.with_suffix(".lock"), time.monotonic() + _PATIENCE
    with ExitStack() as held:
        with suppress(OSError):
            file = held.enter_context(lock.open("ab"))
            with suppress(OSError):  # some file systems have no locks
                while not _try_lock(file) and time.monotonic() < deadline:
                    time.sleep(_POLL)
            if lock.exists():
                held.callback(_remove, lock)
            else:  # its holder has finished: the waiters need not queue, even if it saved nothing
                file.close()
            os.close(os.open(path.parent, os.O_RDONLY))  # makes NFS forget that `path` was missing
        yield


def _try_lock(file: Any) -> bool:
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


class _KeyedFiles:
    """Names each compiled form by a hash of its signature, CPU and source.

    numba numbers these files through a shared index. Two ranks that compile different forms at
    once can take the same number, and one of them then loads the other's machine code.
    """

    def __init__(self, folder: str, function: Callable[..., Any]) -> None:
        from numba.core.compiler_lock import global_compiler_lock
        from numba.core.serialize import dumps

        self._compiler_lock, self._dumps = global_compiler_lock, dumps
        self._folder, self._stem = Path(folder), f"{function.__module__}.{function.__name__}"
        here = Path(__file__)
        self._sources = [Path(function.__code__.co_filename), here, here.with_name("lanes.py")]
        self._turns: list[ExitStack] = []

    def _name(self, key: Any) -> str:
        identity = repr((key, numba.__version__, sys.implementation.cache_tag))
        sources = b"".join(source.read_bytes() for source in self._sources)
        return f"{self._stem}-{hashlib.sha256(identity.encode() + sources).hexdigest()[:24]}.nbc"

    def _shipped(self, key: Any) -> Path | None:
        signature, (triple, _, features), code = key
        level = level_of(features)
        return SHIPPED / level / self._name((signature, triple, code)) if level else None

    def taking_turns(self, compile_: Callable[[Any], Any]) -> Callable[[Any], Any]:
        """numba's `compile` loads, or else compiles and saves. End the turn however that ends."""

        def in_turn(signature: Any) -> Any:
            with self._compiler_lock, ExitStack() as turn:
                self._turns.append(turn)
                turn.callback(self._turns.pop)
                return compile_(signature)

        return in_turn

    def load(self, key: Any) -> Any:
        shipped, path = self._shipped(key), self._folder / self._name(key)
        compiled = (shipped and _read(shipped)) or _read(path)
        if compiled is None and self._turns and _saving:
            self._turns[-1].enter_context(_turn(path))
            return _read(path)
        return compiled

    def save(self, key: Any, compiled: Any) -> None:
        if not _saving:
            return
        content = self._dumps(compiled)
        temporary = self._folder / f"{self._stem}-{uuid.uuid4().hex}.tmp"
        with suppress(OSError):  # a full home folder only costs the time to compile again
            temporary.write_bytes(hashlib.sha256(content).digest() + content)
            temporary.replace(self._folder / self._name(key))
        _remove(temporary)

    def ship(self, key: Any) -> None:
        """Copy a form that was compiled for one of `LEVELS` into the package."""
        target = self._shipped(key)
        assert target
        assert target.parent.name == key[1][1], "code for one model of CPU may not run on others"
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_bytes((self._folder / self._name(key)).read_bytes())

    def flush(self) -> None:
        """Nothing is ever stale, since the name covers all that the code depends on."""


def _use_temporary_folder() -> None:
    """The cache holds pickles, so it may only go where nobody else can write."""
    folder = os.path.join(tempfile.gettempdir(), f"hpcconn-numba-{os.getuid()}")
    os.makedirs(folder, mode=0o700, exist_ok=True)
    if os.lstat(folder).st_uid != os.getuid():
        raise PermissionError(folder)
    numba.config.CACHE_DIR = folder


def _enable_cache(compiled: Any) -> None:
    with suppress(RuntimeError):  # neither the package's folder nor the home can be written
        compiled.enable_caching()
        return
    with suppress(OSError, RuntimeError):
        _use_temporary_folder()
        compiled.enable_caching()
        return
    from numba.core import caching

    class Nowhere(caching.InTreeCacheLocator):
        """The last resort, where no folder can be written: shipped code can still be read."""

        def ensure_cache_path(self) -> None:
            pass

    class ReadOnlyCache(caching.FunctionCache):
        class _impl_class(caching.CompileResultCacheImpl):
            _locator_classes = (Nowhere,)

    compiled._cache = ReadOnlyCache(compiled.py_func)


def _use_keyed_files(compiled: Any) -> None:
    """Raises ImportError or AttributeError if numba has renamed a private part of its cache."""
    _enable_cache(compiled)
    files = _KeyedFiles(compiled._cache.cache_path, compiled.py_func)
    del compiled._cache._cache_file  # so that a new name fails here, and is not passed over
    compiled._cache._cache_file = files
    compiled.compile = files.taking_turns(compiled.compile)


def kernel(fastmath: bool = False, inline: bool = False) -> Callable[[Callable[..., Any]], Any]:
    """Compile a function, and keep the machine code on disk where that is possible.

    `fastmath` allows reordering and fused multiply-adds; NaN and infinity keep their meaning.
    A kernel may call only kernels of its own module, and `lanes`: their source keys the cache.
    """
    options = {
        "nogil": True,
        "no_cfunc_wrapper": True,
        "error_model": "numpy",
        "fastmath": {"contract", "reassoc", "arcp", "nsz"} if fastmath else False,
        "inline": "always" if inline else "never",
    }

    def decorate(function: Callable[..., Any]) -> Any:
        compiled = numba.njit(**options)(function)
        try:
            _use_keyed_files(compiled)
        except (ImportError, AttributeError, RuntimeError):
            # Each process then compiles for itself, since ranks cannot share numba's own cache.
            compiled = numba.njit(**options)(function)
        KERNELS[f"{function.__module__}.{function.__name__}"] = compiled
        return compiled

    return decorate


def ship(name: str, signature: Any) -> None:
    """Compile a form of one of `KERNELS` into the package. numba must be set to one of `LEVELS`."""
    compiled = KERNELS[name]
    compiled.compile(signature)
    cache = compiled._cache
    cache._cache_file.ship(cache._index_key(signature, compiled.targetctx.codegen()))
