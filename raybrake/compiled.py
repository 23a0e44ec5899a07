"""Numba kernels that are compiled once for each machine, and the array types they share."""

import contextlib
import functools
import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
import platformdirs
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.registry import cpu_target
from numpy.typing import NDArray

from raybrake.locks import courtesy_lock

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
_LOCK_SECONDS = 90.0  # several times what the longest compilation takes
Function = TypeVar("Function", bound=Callable[..., Any])


@functools.cache
def _spare_cache() -> Path:
    """For a read-only home. Compiled code is loaded from it, so it must be this user's alone."""
    path = Path(tempfile.gettempdir(), f"raybrake-{os.getuid()}")
    path.mkdir(mode=0o700, exist_ok=True)
    is_ours = path.lstat().st_uid == os.getuid() and not path.lstat().st_mode & 0o077
    return path if is_ours else Path(tempfile.mkdtemp(prefix="raybrake-"))


def cache_dir() -> Path:
    path = Path(os.environ.get("RAYBRAKE_CACHE") or platformdirs.user_cache_dir("raybrake"))
    with contextlib.suppress(OSError):
        path.mkdir(parents=True, exist_ok=True)
    return path if os.access(path, os.W_OK) else _spare_cache()


class _OneCompilerAtATime(event.Listener):
    """Workers that find no cached kernel wait here, and then load what the first one cached."""

    def __init__(self) -> None:
        self.forget()
        os.register_at_fork(after_in_child=self.forget)

    def forget(self) -> None:
        """A forked process may not use its parent's lock."""
        self.depth, self.is_worth_trying = 0, True
        self.held: contextlib.ExitStack | None = None

    def wait(self) -> bool:
        """Take the lock until this compilation ends, and say whether it is newly taken."""
        if self.held is not None or not self.is_worth_trying:
            return False
        self.held = contextlib.ExitStack()
        self.is_worth_trying = self.held.enter_context(courtesy_lock(cache_dir() / "numba.lock", _LOCK_SECONDS))
        return True

    def on_start(self, event: event.Event) -> None:
        self.depth += 1

    def on_end(self, event: event.Event) -> None:
        self.depth -= 1
        if self.depth <= 0 and self.held is not None:
            self.held.close()
            self.held = None


class _WaitingCache(FunctionCache):
    def load_overload(self, signature: Any, context: Any) -> Any:
        found = super().load_overload(signature, context)
        return super().load_overload(signature, context) if found is None and _compilers.wait() else found


class _StrictPowers(event.Listener):
    """Compile an integer power without fast arithmetic, before any kernel.

    Numba builds its helper for x**n once in a process, with the flags of whichever kernel asks first. Without this,
    the last digits of a result would depend on which command a machine ran first.
    """

    def __init__(self) -> None:
        self.is_done = False

    def on_start(self, event: event.Event) -> None:
        if not self.is_done:
            self.is_done = True
            numba.njit("float64(float64)", error_model="numpy", fastmath=False)(lambda x: x**2)

    def on_end(self, event: event.Event) -> None:
        pass


_compilers = _OneCompilerAtATime()
event.register("numba:compiler_lock", _compilers)
event.register("numba:compile", _StrictPowers())


@functools.cache
def ready_to_load_kernels() -> None:
    """Numba sets itself up for the first kernel. Call this before forking, or each fork takes that time again."""
    cpu_target.target_context.refresh()


@functools.cache
def _kernels_digest() -> str:
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    return hashlib.sha256(b"".join(text for text in sources if b"kernel" in text)).hexdigest()[:8]


def _compiler(**options: Any) -> Callable[[Function], Function]:
    options["no_cfunc_wrapper"] = True  # nothing calls a kernel from C, and this saves a tenth of the compiling
    # A kernel that is called rather than inlined has two builds that round differently: the process
    # that compiles it runs one, and those that load the cache run the other.
    jit = numba.njit(nogil=True, error_model="numpy", forceinline=True, **options)

    def decorate(function: Function) -> Function:
        # Numba names its cache files after this. By itself it misses a change to a kernel in another file.
        function.__qualname__ += f"_{_kernels_digest()}"
        compiled = jit(function)
        try:
            compiled._cache = _WaitingCache(function)
        except RuntimeError:  # Numba can write neither beside the source nor in the home folder
            numba.config.CACHE_DIR = str(cache_dir() / "numba")  # type: ignore[attr-defined]
            compiled._cache = _WaitingCache(function)
        return cast(Function, compiled)

    return decorate


kernel = _compiler()
# Reordered sums let loops use SIMD. Infinities and NaNs keep their meaning.
_REORDER = {"contract", "reassoc", "arcp", "nsz"}
vector_kernel = _compiler(fastmath=_REORDER)
fused_kernel = _compiler(fastmath={"contract"})  # fused multiply-adds, in the order written
bare_kernel = _compiler(_nrt=False)  # it can make no array, and so need not count references to those it is given


@kernel
def largest(values: Floats) -> float:
    """The maximum of values without NaN, for kernels. Numba takes half a second to compile its own."""
    top = -np.inf
    for value in values:
        top = max(top, value)
    return top
