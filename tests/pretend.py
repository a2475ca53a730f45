"""A second device with no GPU: tensors that say they are on "meta", and hold CPU data.

Like CUDA it refuses to mix devices, and like MPS it has no float64. It logs each operation, and
each time that a value is read back. It says nothing of cuDNN, NCCL or Metal themselves.
"""

import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

DEVICE = torch.device("meta")
aten = torch.ops.aten
TRANSFERS = (aten._to_copy.default, aten.copy_.default)
CPU_INDICES = (aten.index.Tensor, aten.index_put_.default, aten.index_put.default)
# Their results have a size that depends on the data, so a real device is waited for.
WAITS = (aten._local_scalar_dense.default, aten.nonzero.default, aten.equal.default)


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        if values.dtype == torch.float64:
            raise TypeError("This device has no float64.")
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        remote = cls._make_wrapper_subclass(
            cls, values.shape, dtype=values.dtype, device=DEVICE, **layout
        )
        remote.values_here = values
        return remote

    def __repr__(self):
        return f"Remote({self.values_here})"

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return Device().__torch_dispatch__(operation, types, args, kwargs)


class Device(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.operations, self.n_read_back = set(), 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        remote = [tensor for tensor in tensors if isinstance(tensor, Remote)]
        wanted = kwargs.get("device")
        if not remote and wanted != DEVICE:
            return operation(*args, **kwargs)
        local = [tensor for tensor in tensors if not isinstance(tensor, Remote) and tensor.ndim]
        is_indexing = operation in CPU_INDICES and isinstance(args[0], Remote)
        if remote and local and operation not in TRANSFERS and not is_indexing:
            raise RuntimeError(f"{operation} got tensors on two devices.")
        stays = isinstance(args[0], Remote) if operation is aten.copy_.default else True
        stays = stays and wanted in (None, DEVICE)
        self.n_read_back += not stays or operation in WAITS
        self.operations.add(operation.overloadpacket.__name__)

        given = {id(getattr(tensor, "values_here", tensor)): tensor for tensor in tensors}
        args, kwargs = tree_map_only(Remote, lambda tensor: tensor.values_here, (args, kwargs))
        if wanted is not None:
            kwargs["device"] = torch.device("cpu")
        result = operation(*args, **kwargs)
        if torch.Tag.inplace_view in operation.tags:
            with torch.utils._mode_utils.no_dispatch():
                remote[0].as_strided_(result.shape, result.stride())

        def placed(tensor):
            return given[id(tensor)] if id(tensor) in given else Remote(tensor) if stays else tensor

        return tree_map_only(torch.Tensor, placed, result)


class Literals(TorchFunctionMode):
    """torch.tensor(..., device="meta") would drop its values before any dispatch."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if function in (torch.tensor, torch.as_tensor) and str(kwargs.get("device")) == "meta":
            return function(*args, **kwargs | {"device": None}).to(DEVICE)
        return function(*args, **kwargs)


class Accelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


def strategy():
    return SingleDeviceStrategy(DEVICE, accelerator=Accelerator())
