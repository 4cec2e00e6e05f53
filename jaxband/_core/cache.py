"""Compile each program once: kept in memory, and on disk for the user's next process.

JAX's own disk cache is switched on for the whole process, which is not ours to do. Ours lives in
the user's cache folder, or in ``JAXBAND_CACHE``; ``JAXBAND_CACHE=off`` turns it off. An entry is
machine code, so it is read only from a folder that nobody else can write to. Any fault in reading
or writing an entry just means compiling again.
"""

import contextlib
import functools
import hashlib
import os
import platform
import sys
import tempfile
import threading
from collections import OrderedDict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import platformdirs
from jax.experimental import serialize_executable

from jaxband._core.runtime import float64

MOST_BYTES = 256 * 2**20
MOST_PROGRAMS = 64  # in memory, of each kind; each holds memory maps, of which a process has few


class Program:
    """A JAX function, in float64, whose first and keyword arguments are static.

    Calling it gives NumPy arrays. `quick` programs run briefly, so are compiled with less effort.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.compiled: OrderedDict[Any, Any] = OrderedDict()
        self._lock = threading.Lock()

    def __call__(self, rules: Any, *arrays: Any, **static: Any) -> Any:
        return self.bind(rules, *arrays, **static)(*arrays)

    def bind(
        self, rules: Any, *arrays: Any, device: Any = None, quick: bool = True, **static: Any
    ) -> Callable[..., Any]:
        """The program for arrays shaped like these, to be called many times from any thread."""
        device = device or jax.devices("cpu")[0]
        leaves, tree = jax.tree.flatten(arrays)
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        key = (rules, tree, shapes, device, quick, *sorted(static.items()))
        with self._lock:
            if key not in self.compiled:
                lowered = self.lower(rules, *arrays, device=device, **static)
                self.compiled[key] = _load_or_compile(lowered, shapes, device, quick)
                if len(self.compiled) > MOST_PROGRAMS:
                    self.compiled.popitem(last=False)
            self.compiled.move_to_end(key)
            compiled = self.compiled[key]
        return float64(lambda *arrays: jax.tree.map(np.asarray, compiled(*arrays)))

    @float64
    def lower(
        self, rules: Any, *arrays: Any, device: Any, platforms: Any = None, **static: Any
    ) -> Any:
        """Trace the program and lower it, by default for the device's own platform."""
        on = jax.sharding.make_single_device_sharding(device)
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=on), arrays)
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            traced = jax.jit(functools.partial(self.function, rules, **static)).trace(*shapes)
            return traced.lower(lowering_platforms=platforms)


@float64
def _load_or_compile(lowered: Any, shapes: Any, device: Any, quick: bool) -> Any:
    options = _options(quick) if device.platform == "cpu" else {}
    folder = _folder()
    # JAX 0.12 keeps large constants out of the text, which then does not tell programs apart.
    if folder is None or "jax.const" in (text := lowered.as_text()):
        return _compile(lowered, options)
    # The text leaves out unused arguments, but a loaded program still checks their shapes.
    identity = (text, shapes, options, device.id, device.device_kind, _machine())
    path = folder / f"{hashlib.sha256(repr(identity).encode()).hexdigest()}.xla"
    with contextlib.suppress(Exception):
        stored = path.read_bytes()
        if stored[:32] == hashlib.sha256(path.name.encode() + stored[32:]).digest():
            compiled = serialize_executable.deserialize_and_load(
                stored[32:], lowered.in_tree, lowered.out_tree, device.client, [device]
            )
            with contextlib.suppress(OSError):
                path.touch()
            return compiled
    compiled = _compile(lowered, options)
    with contextlib.suppress(Exception):
        _store(path, serialize_executable.serialize(compiled)[0])
    return compiled


def _options(quick: bool) -> dict[str, Any]:
    # Our operations are small and our threads are our own, so XLA's threads only get in the way.
    options: dict[str, Any] = {
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
        "xla_cpu_multi_thread_eigen": False,
        "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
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


def _folder() -> Path | None:
    chosen = os.environ.get("JAXBAND_CACHE")
    if chosen is not None and chosen.lower() in ("off", "0", "false", "no", ""):
        return None
    try:
        folder = Path(chosen or platformdirs.user_cache_dir("jaxband")) / "programs"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        found = folder.stat()
    except (OSError, RuntimeError):
        return None
    shared = hasattr(os, "getuid") and (found.st_uid != os.getuid() or found.st_mode & 0o022)
    return None if shared else folder


@functools.cache
def _machine() -> tuple[Any, ...]:
    """All that the machine code depends on, since one home folder may serve many machines."""
    try:
        with open("/proc/cpuinfo") as lines:
            processor = next(line for line in lines if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        processor = platform.node()
    versions = (jax.__version__, jaxlib.__version__, sys.version)
    return (*versions, platform.machine(), processor, os.environ.get("XLA_FLAGS"))


def _store(path: Path, program: bytes) -> None:
    handle, temporary = tempfile.mkstemp(dir=path.parent, suffix=".xla")
    with os.fdopen(handle, "wb") as file:
        file.write(hashlib.sha256(path.name.encode() + program).digest() + program)
    os.replace(temporary, path)
    total = 0
    for entry in sorted(path.parent.glob("*.xla"), key=lambda entry: -entry.stat().st_mtime):
        total += entry.stat().st_size
        if total > MOST_BYTES:
            entry.unlink()
