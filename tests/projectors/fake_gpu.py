"""Stand-ins for CuPy and for ASTRA's GPU calls, which fail as those do.

Device arrays mix neither with host arrays nor across devices, and memory is finite. When it runs out, a
direct 2D call leaves its output as it was, a direct 3D call leaves zeros, and neither says anything.
The projections are those of `astra_kernels`.
"""

import threading
import types
import weakref
from collections import Counter

import astra.experimental
import numpy as np

from dgm_tomo.job import cluster
from dgm_tomo.projectors import astra_bridge, devices
from tests.projectors import astra_kernels

OutOfMemoryError = type("OutOfMemoryError", (MemoryError,), {"__module__": "cupy.cuda.memory"})
_thread = threading.local()


class Abort(BaseException):
    """Stands for the end of the process, as when ASTRA cannot copy 3D host arrays to the GPU."""


def current():
    return getattr(_thread, "gpu", 0)


class Machine:
    def __init__(self, gpus=2, memory=2**28):
        self.gpus, self.memory, self.limit = gpus, memory, 0
        self.hidden = 0  # memory that is taken, yet looks free to a plan
        self.moved, self.projectors, self.on_call = Counter(), 0, lambda: None  # bytes "up" and "down"
        self.used, self.calls, self.failures = Counter(), Counter(), 0
        self.lock = threading.RLock()

    def take(self, gpu, size):
        with self.lock:
            if size > 0 and self.used[gpu] + size > min(self.memory - self.hidden, self.limit or np.inf):
                self.failures += 1
                raise OutOfMemoryError(f"Out of memory allocating {size} bytes")
            self.used[gpu] += size

    def has_room(self, size):
        fits = self.used[current()] + size <= self.memory - self.hidden
        self.failures += not fits
        return fits


machine = Machine()


class Array:
    __array_ufunc__, __hash__ = None, None

    def __init__(self, values, base=None):
        self.values, self.base, self.device = (
            np.asarray(values),
            base,
            base.device if base is not None else current(),
        )
        if base is None:
            machine.take(self.device, self.values.nbytes)
            weakref.finalize(self, machine.take, self.device, -self.values.nbytes)

    shape, dtype, ndim = (
        property(lambda self, n=n: getattr(self.values, n)) for n in ("shape", "dtype", "ndim")
    )
    real, T = (property(lambda self, n=n: Array(getattr(self.values, n), self)) for n in ("real", "T"))

    def __array_namespace__(self, api_version=None):
        return cupy

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`")

    def __dlpack__(self, **options):
        machine.moved["down"] += self.values.nbytes
        return self.values.copy().__dlpack__(**options)

    def __len__(self):
        return len(self.values)

    def __float__(self):
        return float(self.values)

    def __bool__(self):
        return bool(self.values)

    def __getitem__(self, key):
        return Array(self.values[_unwrapped(key)], self)

    def __setitem__(self, key, values):
        self.values[_unwrapped(key)] = _unwrapped(values)


def _unwrapped(value):
    if isinstance(value, tuple | list):
        return type(value)(map(_unwrapped, value))
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if isinstance(value, Array) and value.device != current():
        raise ValueError(f"the array is on device {value.device}, and the current one is {current()}")
    return value.values if isinstance(value, Array) else value


def _for_astra(array):
    """The values that ASTRA works on. It copies those of a host array."""
    if isinstance(array, Array):
        return _unwrapped(array)
    machine.moved["by ASTRA"] += array.nbytes
    return array


def _on_device(function):
    def call(*arguments, **options):
        result = function(
            *_unwrapped(arguments), **{k: _unwrapped(v) for k, v in options.items() if k != "device"}
        )
        if not isinstance(result, np.ndarray | np.generic):
            return result
        same = (a for a in arguments if isinstance(a, Array) and np.may_share_memory(a.values, result))
        return Array(result, next(same, None))

    return call


_OPERATORS = """add sub mul matmul truediv pow radd rsub rmul rtruediv iadd isub imul itruediv
neg abs eq ne lt le gt ge and or invert"""
for _name in _OPERATORS.split():
    setattr(Array, f"__{_name}__", _on_device(getattr(np.ndarray, f"__{_name}__")))


class _Module:
    def __init__(self, inner, **own):
        self._inner = inner
        vars(self).update(own)

    def __getattr__(self, name):
        found = getattr(self._inner, name)
        return _on_device(found) if callable(found) and not isinstance(found, type) else found


class _Device:
    def __init__(self, gpu=None):
        self.id = current() if gpu is None else gpu
        self.mem_info = machine.memory - machine.used[self.id], machine.memory

    def __enter__(self):
        self._before, _thread.gpu = current(), self.id

    def __exit__(self, *_):
        _thread.gpu = self._before

    def synchronize(self):
        pass


def _asarray(values, dtype=None, device=None, copy=None):
    with _Device(device):
        if isinstance(values, Array) and not copy and dtype in (None, values.dtype):
            return values
        array = Array(np.array(values.values if isinstance(values, Array) else values, dtype))
        machine.moved["up"] += 0 if isinstance(values, Array) else array.values.nbytes
        return array


_pool = types.SimpleNamespace(
    get_limit=lambda: machine.limit,
    set_limit=lambda size: setattr(machine, "limit", size),
    used_bytes=lambda: machine.used[current()],
    free_bytes=lambda: 0,
    free_all_blocks=lambda: None,
)
_plans = types.SimpleNamespace(get_plan_cache=lambda: types.SimpleNamespace(clear=list, set_size=int))
cupy = _Module(
    np,
    asarray=_asarray,
    fft=_Module(np.fft, config=_plans),
    cuda=types.SimpleNamespace(Device=_Device),
    get_default_memory_pool=lambda: _pool,
)


def install(patch, with_cupy=True, **sizes):
    """Returns the machine, which counts each GPU's calls and all transfers."""
    vars(machine).update(vars(Machine(**sizes)), used=machine.used)
    _thread.gpu, made, linked = 0, {}, {}
    real_create, real_2d = (
        astra.create_projector,
        {way: getattr(astra.projector, f"direct_{way}") for way in ("FP", "BP")},
    )
    real_link, real_shared = astra.data2d.link, astra.data2d.get_shared

    def create_projector(kind, geometry, grid, options=None):
        identity = real_create(kind, geometry, grid, options)
        if kind.startswith("cuda"):
            made[identity] = geometry, (options or {}).get("GPUindex")
            machine.projectors += 1
        return identity

    def project(way, identity, volume, views):
        machine.calls[current()] += 1
        machine.on_call()
        if way == "FP":
            views[...] = astra_kernels.forward(made[identity][0], volume)
        else:
            volume[...] = astra_kernels.back(made[identity][0], views, volume.shape)

    def direct_2d(way):
        def call(identity, source, out):
            if identity not in made:
                return real_2d[way](identity, source, out=out)
            _thread.gpu = current() if made[identity][1] is None else made[identity][1]
            source, out = map(_for_astra, (source, out))
            if machine.has_room(source.nbytes + out.nbytes):
                project(way, identity, *((source, out) if way == "FP" else (out, source)))

        return call

    def project_3d(way, identity, volume, views):
        on_host, (volume, views) = isinstance(volume, np.ndarray), map(_for_astra, (volume, views))
        (views if way == "FP" else volume)[...] = 0
        if not machine.has_room(volume.nbytes + views.nbytes):
            if on_host:
                raise Abort
            return False
        project(way, identity, volume, views)
        return True

    def composite(way):
        def call(identity, volumes, views):
            if not project_3d(way, identity, linked[volumes[0]], linked[views[0]]):
                raise astra.log.AstraError(f"Failed to perform {way}")

        return call

    def link_3d(kind, geometry, array):
        linked[id(array)] = array
        return id(array)

    def link_2d(kind, geometry, array):
        identity = real_link(kind, geometry, array.values if isinstance(array, Array) else array)
        linked[identity] = isinstance(array, Array)
        return identity

    def gpu_info(gpu):
        return f"GPU #{gpu}: Stand-in, compute capability 0.0" if gpu < machine.gpus else "Error"

    for way in "FP", "BP":
        patch.setattr(astra.projector, f"direct_{way}", direct_2d(way))
        patch.setattr(astra.experimental, f"do_composite_{way}", composite(way))
    patch.setattr(astra.projector3d, "direct_FP", lambda k, volume, out: project_3d("FP", k, volume, out))
    patch.setattr(astra.projector3d, "direct_BP", lambda k, views, out: project_3d("BP", k, out, views))
    patch.setattr(astra.data3d, "link", link_3d)
    patch.setattr(astra.data3d, "delete", lambda identities: list(map(linked.pop, identities)))
    patch.setattr(astra.data2d, "link", link_2d)
    patch.setattr(
        astra.data2d,
        "get_shared",
        lambda k: np.empty_like(real_shared(k)) if linked.get(k) else real_shared(k),
    )
    patch.setattr(astra, "use_cuda", lambda: True)
    for module in astra_bridge, cluster:
        patch.setattr(module, "has_gpu", lambda: astra.use_cuda())
    patch.setattr(astra, "get_gpu_info", gpu_info)
    patch.setattr(astra, "set_gpu_index", lambda gpu: setattr(_thread, "gpu", gpu))
    patch.setattr(astra, "create_projector", create_projector)
    patch.setattr(devices, "unused_bytes", lambda: machine.memory - machine.hidden - machine.used[current()])
    patch.setattr(devices, "probed_cupy", lambda: (cupy, None) if with_cupy else (None, "not installed"))
    patch.setattr(devices, "is_on_gpu", lambda array: isinstance(array, Array))
    return machine
