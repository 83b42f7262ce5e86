"""A pytest plug-in that gives torch's CUDA build two devices where there is no GPU.

A tensor on them has CUDA's dispatch key, and its memory on the host. Each CUDA kernel is replaced
by one that checks the devices as CUDA does, and then runs the CPU's kernel on that memory. There is
no cuDNN, fused attention, stream or NCCL. It changes torch's internals for good, so it needs a
process of its own, and a torch that it knows.
"""

import ctypes
import platform
import warnings
from dataclasses import dataclass
from types import SimpleNamespace

import torch
from torch import _C, Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

KNOWN_TORCH = "2.14."

_VIEWS = {"as_strided", "view", "_reshape_alias", "unfold", "view_as_real", "view_as_complex"}
_CALL_CUDA_DIRECTLY = {"copy_", "_to_copy", "convolution", "convolution_backward"}
_TAKE_HOST_INDICES = {"index", "index_put_", "_index_put_impl_"}
_ADD_IN_ANY_ORDER = {"convolution_backward", "embedding_dense_backward", "index_add", "scatter_add"}
_ASSERT_ON_DEVICE = {"binary_cross_entropy", "nll_loss_forward", "multinomial"}


@dataclass
class Machine:
    is_emulated: bool = False
    current: int = 0
    jitter: float = 0.0  #: the relative error of the kernels that add in any order
    is_dead: bool = False  #: after a failed assert, as CUDA is until the process ends


machine = Machine()
# Under the name that torch gives them, by which extra calls know code that reaches them.
default_generators = [torch.Generator().manual_seed(index) for index in range(2)]
_jitter = torch.Generator().manual_seed(0)
_kept = []  # what torch refers to without holding it


def _index(device=None):
    index = device if isinstance(device, int) else torch.device(device or "cuda").index
    return machine.current if index is None else index


def _tensors(values):
    return [leaf for leaf in tree_leaves(values) if isinstance(leaf, Tensor)]


# Memory


def _device_storage(host, device):
    storage = _C._construct_storage_from_data_pointer(host.data_ptr(), device, host.nbytes())
    storage.host = host
    return storage


def _on_device(tensor, device, storage=None):
    layout = {"size": tensor.shape, "stride": tensor.stride(), "dtype": tensor.dtype}
    layout["storage_offset"] = tensor.storage_offset()
    if storage is None:
        storage = _device_storage(tensor.untyped_storage(), device)
    return _C._construct_CUDA_Tensor_From_Storage_And_Metadata(layout, storage)


def _on_host(tensor, *place):
    storage, *layout = place or (
        *(tensor.untyped_storage(), tensor.storage_offset()),
        *(tensor.shape, tensor.stride()),
    )
    return torch.empty(0, dtype=tensor.dtype, device="cpu").set_(storage.host, *layout)


# Kernels


class Kernel:
    def __init__(self, op, name):
        self.op, self.name, self.arguments = op, name, op._schema.arguments

    def __call__(self, *args, **kwargs):
        with _C.DisableTorchFunction(), _C._DisableTorchDispatch(), _C._DisableAutocast():
            if self.name in _VIEWS or self.name.startswith("_foreach"):  # which loop over tensors
                return self.op.redispatch(_C.DispatchKeySet(_C.DispatchKey.CPU), *args, **kwargs)
            if machine.is_dead:
                raise RuntimeError("CUDA error: device-side assert triggered")
            if self.name == "set_" and len(args) > 1 and not isinstance(args[1], Tensor):
                args[0].data = _on_device(_on_host(*args), args[1].device, args[1])
                return args[0]
            return self._run(args, kwargs)

    def _device(self, args, kwargs, written):
        tensors = _tensors([args, kwargs])
        indices = set(map(id, _tensors(args[1]))) if self.name in _TAKE_HOST_INDICES else ()
        placed = [t for t in tensors if t.is_cuda or (t.ndim and id(t) not in indices)]
        devices = {tensor.device for tensor in (*placed, *written)}
        if len(devices) > 1 and self.name not in ("copy_", "_to_copy"):
            raise RuntimeError(
                f"Expected all tensors to be on the same device: {self.op} {devices}"
            )
        if kwargs.get("generator") is not None:
            raise RuntimeError("Expected a 'cuda' device type for generator but found 'cpu'")
        device = kwargs.get("device") or next(t.device for t in tensors if t.is_cuda)
        return torch.device("cuda", _index(device)) if device.type == "cuda" else device

    def _run(self, args, kwargs):
        given = zip(args, self.arguments, strict=False)
        written = _tensors([[value for value, own in given if own.is_write], kwargs.get("out")])
        device, tensors = self._device(args, kwargs, written), _tensors([args, kwargs])
        hosts = {id(tensor): _on_host(tensor) if tensor.is_cuda else tensor for tensor in tensors}
        for key in kwargs.keys() & {"device", "pin_memory"}:
            kwargs[key] = torch.device("cpu") if key == "device" else None
        on_host = tree_map_only(Tensor, lambda tensor: hosts[id(tensor)], (args, kwargs))
        result = self._compute(device, *on_host)
        for tensor in written:  # an out= argument may have been resized
            host = hosts[id(tensor)]
            if (host.shape, host.data_ptr()) != (tensor.shape, tensor.data_ptr()):
                tensor.data = _on_device(host, tensor.device)
        originals = {id(hosts[id(tensor)]): tensor for tensor in tensors}

        def back(tensor):
            if machine.jitter and self.name in _ADD_IN_ANY_ORDER and tensor.is_floating_point():
                errors = torch.randint(-1, 2, tensor.shape, generator=_jitter).to(tensor.dtype)
                tensor.mul_(1 + machine.jitter * errors)
            if id(tensor) in originals:
                return originals[id(tensor)]
            return _on_device(tensor, device) if device.type == "cuda" else tensor

        return tree_map_only(Tensor, back, result)

    def _compute(self, device, args, kwargs):
        given = zip(args, self.arguments, strict=False)
        has_number = any(isinstance(v, int | float) and str(a.type) == "Tensor" for v, a in given)
        is_random = torch.Tag.nondeterministic_seeded in self.op.tags
        if is_random:  # each device has a stream of its own
            outside = torch.get_rng_state()
            torch.set_rng_state(default_generators[device.index].get_state())
        try:
            return (self.op.overloadpacket if has_number else self.op)(*args, **kwargs)
        except (RuntimeError, IndexError):
            machine.is_dead |= self.name in _ASSERT_ON_DEVICE
            raise
        finally:
            if is_random:
                default_generators[device.index].set_state(torch.get_rng_state())
                torch.set_rng_state(outside)


def _replace_kernels():
    _kept.append(library := torch.library.Library("aten", "IMPL"))
    for full_name in _C._dispatch_get_all_op_names():
        namespace, _, rest = full_name.partition("::")
        name, _, overload = rest.partition(".")
        is_direct = name in _CALL_CUDA_DIRECTLY and not overload
        has_kernel = _C._dispatch_has_kernel_for_dispatch_key(full_name, "CUDA")
        if namespace == "aten" and (is_direct or has_kernel):
            op = getattr(getattr(torch.ops.aten, name), overload or "default")
            library.impl(op, Kernel(op, name), "CUDA", allow_override=True)


# The rest of the runtime


def _answer_for_the_driver():
    """Autograd calls CUDAHooks::hasPrimaryContext, which needs a driver. Let isBuilt answer."""
    _C._ensureCUDADeviceGuardSet()
    get_hooks = ctypes.CDLL(
        f"{torch.__path__[0]}/lib/libtorch_cpu.so"
    )._ZN2at6detail12getCUDAHooksEv
    get_hooks.restype = ctypes.POINTER(table_type := ctypes.POINTER(ctypes.c_void_p))
    header, is_built, has_primary_context = 2, 2, 4  # places in the table of virtual methods
    table = (ctypes.c_void_p * 100)(*(get_hooks()[0][i - header] for i in range(100)))
    table[header + has_primary_context] = table[header + is_built]
    get_hooks()[0] = ctypes.cast(ctypes.addressof(table) + 8 * header, table_type)
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(table))  # it must outlive the interpreter


def _replace_storages():
    def load(storage, place):
        is_cuda = place.startswith("cuda")
        return _device_storage(storage, torch.device("cuda", _index(place))) if is_cuda else None

    def clone(storage, real=torch.UntypedStorage.clone):
        is_cuda = storage.is_cuda
        return _device_storage(real(storage.host), storage.device) if is_cuda else real(storage)

    torch.serialization.register_package(19, lambda _: None, load)  # before torch's own, at 20
    torch.UntypedStorage.clone = clone


def _replace_functions():
    gpu = SimpleNamespace(name="emulated", total_memory=2**33, major=8, minor=0)
    gpu.multi_processor_count = 1
    constants = {
        **dict.fromkeys(("_lazy_init", "init", "synchronize", "empty_cache")),
        **dict.fromkeys(("is_available", "is_initialized", "is_bf16_supported"), True),
        **dict.fromkeys(("_exchange_device", "_maybe_exchange_device"), -1),
        "is_current_stream_capturing": False,
        "device_count": len(default_generators),
        "get_device_properties": gpu,
        "get_device_capability": (gpu.major, gpu.minor),
        "get_device_name": gpu.name,
    }
    functions = {name: lambda *_, value=value, **__: value for name, value in constants.items()} | {
        "current_device": lambda: machine.current,
        "set_device": lambda device: setattr(machine, "current", _index(device)),
        "get_rng_state": lambda device=None: default_generators[_index(device)].get_state(),
        "set_rng_state": lambda state, device=None: default_generators[_index(device)].set_state(
            state
        ),
        "manual_seed": lambda seed: default_generators[machine.current].manual_seed(seed),
        "manual_seed_all": lambda seed: [one.manual_seed(seed) for one in default_generators],
    }
    vars(torch.cuda).update(functions)
    vars(torch.cuda.random).update(functions)
    _C._cuda_clearCublasWorkspaces = lambda: None
    torch.backends.cudnn.enabled = False


def _obstacle():
    if not torch.__version__.startswith(KNOWN_TORCH) or torch.version.cuda is None:
        return f"it needs the CUDA build of torch {KNOWN_TORCH}x, and this is {torch.__version__}"
    is_linux = (platform.system(), platform.machine()) == ("Linux", "x86_64")
    return None if is_linux else "it needs Linux on x86-64"


def pytest_terminal_summary(terminalreporter):
    if not torch.cuda.is_available():
        terminalreporter.write_line(
            f"CUDA was not emulated, so its tests are skipped: {_obstacle()}."
        )


def pytest_load_initial_conftests():
    """Only with ``-p``: the search for doctests imports this file in every run."""
    if not torch.cuda.is_available() and not _obstacle():
        with warnings.catch_warnings(action="ignore"):  # that kernels are overridden
            _replace_kernels()
        _answer_for_the_driver(), _replace_storages(), _replace_functions()
        machine.is_emulated = True
