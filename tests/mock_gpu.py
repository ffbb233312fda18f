"""A device with the rules of CUDA: its tensors mix with no others, nor with NumPy."""

import contextlib
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

GPU, CPU = torch.device("cuda", 0), torch.device("cpu")
MOVES = {"to", "cpu"}
TAKE_ANY = {"__getitem__", "__setitem__", "new_tensor", "copy_", "expand_as", "view_as"}


def device_of(tensor):
    return vars(tensor).get("place", CPU)


def named(device):
    return GPU if torch.device(device).type == "cuda" else CPU


class Generator(torch.Generator):
    def __new__(cls, device):
        return super().__new__(cls)

    def __init__(self, device):
        self.place = named(device)

    device = property(lambda self: self.place)


class Rules(TorchFunctionMode):
    computed = 0  # calls on that device

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), function.__name__
        tensors = [part for part in tree_leaves((args, kwargs)) if isinstance(part, torch.Tensor)]
        place = GPU if GPU in map(device_of, tensors) else CPU
        if name == "__get__" and function.__self__.__name__ == "device":
            return place
        if name in MOVES:
            return self.moved(name, *args, **kwargs)
        if name in TAKE_ANY:
            assert device_of(args[0]) == place or "item" not in name, "an index on the GPU"
            place = device_of(args[0])
        elif place == GPU:
            assert name not in ("numpy", "__array__"), "NumPy got a tensor on the GPU"
            assert all(device_of(t) == GPU or not t.ndim for t in tensors), f"{name} mixes devices"
        if kwargs.get("device") is not None:
            place, kwargs["device"] = named(kwargs["device"]), CPU
        assert getattr(kwargs.get("generator"), "device", place) == place, "another's generator"
        result = function(*args, **kwargs)
        self.computed += place == GPU
        for part in tree_leaves(tuple(result) if isinstance(result, tuple) else result):
            if isinstance(part, torch.Tensor) and place == GPU:
                part.place = GPU
        return result

    def moved(self, name, tensor, goal=None, **options):
        goal, place = options.pop("device", goal), CPU if name == "cpu" else device_of(tensor)
        if isinstance(goal, torch.Tensor):
            place, goal = device_of(goal), goal.dtype
        elif isinstance(goal, str | torch.device):
            place, goal = named(goal), None
        copy = options.pop("copy", False) or place != device_of(tensor)
        result = tensor.to(options.pop("dtype", goal or tensor.dtype), copy=copy)
        result.place = place
        return result


@contextlib.contextmanager
def mock_gpu():
    with mock.patch("mfl_games._randomness.Generator", Generator), Rules() as rules:
        yield rules
