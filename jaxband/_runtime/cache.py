"""Compile each program once: kept in memory, and on disk for the user's next process.

On disk a program is filed under its own text, which takes a trace to find. So a small *link* to it
is filed too, under all that the trace depends on: our source, the arguments' shapes and JAX's
settings. Arguments that cannot be described so surely, such as a user's own classes, get no link.
"""

import contextlib
import functools
import hashlib
import pickle
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from pathlib import Path
from types import FunctionType
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jax.experimental import serialize_executable

from jaxband._runtime import store, workers
from jaxband._runtime.settings import float64

R = TypeVar("R")

#: The programs kept in memory. A small one takes a few MB, and a large one some tens.
MOST_PROGRAMS = 128
#: A program holds up to some thousands of memory maps. Linux allows a process 65,530, and XLA
#: crashes when they run out. So old programs are dropped when the process has this many.
MOST_MAPS = 30_000

_kept: OrderedDict[Hashable, Any] = OrderedDict()  # the most recently used come last
#: Tracing holds the GIL, so two at once both end late. In turn, one compiles while the next traces.
_tracing = threading.Lock()


class Program(Generic[R]):
    """A JAX function, compiled in float64 for the shapes of the arrays in its arguments.

    All else in the arguments is static. Calling it gives NumPy arrays.
    """

    def __init__(self, function: Callable[..., R]) -> None:
        self.function = function
        self._lock = threading.Lock()

    def __call__(self, *arguments: object, **static: Any) -> R:
        return self.bind(*arguments, **static)(*arguments)

    def bind(
        self, *arguments: object, device: Any = None, quick: bool = True, **static: Any
    ) -> Callable[..., R]:
        """The program for arguments like these, to be called many times from any thread.

        A `quick` one compiles in half the time and runs more slowly.
        """
        device = device or workers.home_device()
        leaves, tree = jax.tree.flatten(arguments)
        kinds = tuple((x.shape, x.dtype) if _is_array(x) else x for x in leaves)
        key = (self, tree, kinds, device, quick, *sorted(static.items()))

        def make(broken: Any = None) -> Callable[..., R]:
            with self._lock, workers.compiling():
                if (found := _kept.get(key, broken)) is broken:
                    _make_room()
                    lower = functools.partial(self.lower, *arguments, device=device, **static)
                    given = (self.function, tree, kinds, sorted(static.items()))
                    found = _load_or_compile(lower, given, device, quick, anew=bool(broken))
                    _kept[key] = found
                return found

        compiled = _kept.get(key) or workers.interruptibly(make)
        with contextlib.suppress(KeyError):  # another thread may just have dropped it
            _kept.move_to_end(key)

        @float64
        def call(*arguments: object) -> R:
            nonlocal compiled
            workers.stop_if_cancelled()
            arrays, used = [*filter(_is_array, jax.tree.leaves(arguments))], compiled
            try:
                return jax.tree.map(np.asarray, used(*arrays))
            except jax.errors.JaxRuntimeError:  # it may have been stored without its code
                compiled = workers.interruptibly(lambda: make(broken=used))
                return jax.tree.map(np.asarray, compiled(*arrays))

        return call

    @float64
    def lower(self, *arguments: object, device: Any, platforms: Any = None, **static: Any) -> Any:
        """Trace the program and lower it, by default for the device's own platform."""
        leaves, tree = jax.tree.flatten(arguments)

        def function(*arrays: jax.Array) -> R:
            traced = iter(arrays)
            given = jax.tree.unflatten(tree, [next(traced) if _is_array(x) else x for x in leaves])
            return self.function(*given, **static)

        on = jax.sharding.make_single_device_sharding(device)
        shapes = [
            jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=on) for x in leaves if _is_array(x)
        ]
        return jax.jit(function).trace(*shapes).lower(lowering_platforms=platforms)


def _make_room() -> None:
    """Drop the programs that were used longest ago. They can be loaded again from the disk."""
    is_crowded = _memory_maps() > MOST_MAPS
    with contextlib.suppress(KeyError):  # another thread may be dropping them too
        for _ in range(len(_kept) // 2 if is_crowded else len(_kept) + 1 - MOST_PROGRAMS):
            _kept.popitem(last=False)


def _memory_maps() -> int:
    """The number that this process holds, or 0 on a system that does not list them."""
    with contextlib.suppress(OSError):
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    return 0


def _is_array(leaf: object) -> bool:
    return isinstance(leaf, np.ndarray | np.generic | jax.Array)


@float64
def _load_or_compile(
    lower: Callable[[], Any], given: object, device: Any, quick: bool, anew: bool
) -> Any:
    options = _options(quick) if device.platform == "cpu" else {}
    # The platform's version holds that of a GPU's driver.
    target = (options, device.id, device.device_kind, device.client.platform_version)

    def load(path: Path, trees: tuple[Any, Any]) -> Any:
        if anew:
            path.unlink()
        entry = store.read(path)
        return serialize_executable.deserialize_and_load(entry, *trees, device.client, [device])

    link = None
    with contextlib.suppress(Exception):
        settings = sorted(jax.config.values.items())
        if link := store.place((_described(given), _IMPORTED_SOURCE, settings, target), ".link"):
            name, trees = pickle.loads(store.read(link))
            return load(link.with_name(name), trees)
    with _tracing:
        lowered = lower()
    # The text leaves out unused arguments, but a loaded program still checks their shapes.
    text, shapes = (
        lowered.as_text(),
        [(x.shape, x.dtype) for x in jax.tree.leaves(lowered.args_info)],
    )
    path, trees = store.place((text, shapes, target), ".xla"), (lowered.in_tree, lowered.out_tree)
    # JAX 0.12 keeps large constants out of the text, which then does not tell programs apart.
    if path is None or "jax.const" in text:
        return _compile(lowered, options)
    try:
        compiled = load(path, trees)
    except Exception:
        compiled = _compile(lowered, options)
        if jax.config.values.get("jax_compilation_cache_dir"):
            return compiled  # one that JAX's own cache gave us would be stored without its code
        with contextlib.suppress(Exception):
            store.write(path, serialize_executable.serialize(compiled)[0])
    if link and _IMPORTED_SOURCE == _source() != "":  # the package may have been upgraded since
        with contextlib.suppress(Exception):
            store.write(link, pickle.dumps((path.name, trees)))
    return compiled


def _described(given: object) -> object:
    """Plain values that are equal only for equal arguments, or TypeError if there are none."""
    if (
        given is None
        or type(given) in (bool, int, float, str, range)
        or isinstance(given, np.dtype)
    ):
        return given
    if type(given) in (tuple, list):
        return [_described(part) for part in given]  # type: ignore[attr-defined]
    if isinstance(given, jax.tree_util.PyTreeDef):
        return _described((given.node_data(), given.children()))
    if isinstance(given, type | FunctionType):
        name = f"{given.__module__}.{given.__qualname__}"
        if name.startswith(("builtins.", "jaxband.")) and "<" not in name:
            return name
    elif hasattr(given, "fingerprint"):
        return _described((type(given), given.fingerprint))
    raise TypeError(given)


def _source() -> str:
    """A digest of the package's code, or nothing if it is not in files."""
    with contextlib.suppress(OSError):
        code = b"".join(map(Path.read_bytes, sorted(Path(__file__).parents[1].rglob("*.py"))))
        return hashlib.sha256(code).hexdigest() if code else ""
    return ""


_IMPORTED_SOURCE = _source()


#: XLA's passes that do us harm. Our threads are our own, so XLA's only get in the way. The next two
#: split each sum over rows, and each running sum, into several kernels, which all take time to
#: compile. The last would remove the barriers of `arrays.stored` before XLA fuses kernels.
UNWANTED_PASSES = (
    "cpu-parallel-task-assigner",
    "tree_reduction_rewriter",
    "reduce-window-rewriter",
    "cse_barrier_expander",
)


def _options(quick: bool) -> dict[str, Any]:
    options: dict[str, Any] = {
        "xla_disable_hlo_passes": ",".join(UNWANTED_PASSES),
        "xla_cpu_multi_thread_eigen": False,
        "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
        # Kernels run one after another, so the order that keeps least in the cache is best.
        "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    }
    if not quick:
        return options | {"xla_cpu_prefer_vector_width": 512}
    # The older code generator compiles in half the time. JAX 0.10 is the last known to have it.
    older = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
    return options | older | {"xla_backend_optimization_level": 1}


def _compile(lowered: Any, options: dict[str, Any]) -> Any:
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError:  # the options are only for speed, and XLA renames them
        return lowered.compile()
