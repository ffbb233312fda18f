"""Values and policies as named tensors and a plain outline, for files, copies and export."""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeVar

from torch import Tensor

from mfl_games._control.charts import Chart
from mfl_games._control.data.transition_model import FittedNetwork, TransitionModel
from mfl_games._control.grid.lattice import GridPolicy, GridValue, Lattice
from mfl_games._control.mixed_actions import Constant
from mfl_games._control.networks.encoding import Encoding
from mfl_games._control.networks.particle_network import ParticleNetwork
from mfl_games._control.networks.value_network import ValueNetwork

# Files of format 3 hold these names, and those of the classes' fields.
_KINDS: dict[str, type] = {
    "chart": Chart,
    "constant": Constant,
    "encoding": Encoding,
    "fitted network": FittedNetwork,
    "grid policy": GridPolicy,
    "grid value": GridValue,
    "lattice": Lattice,
    "particle network": ParticleNetwork,
    "transition model": TransitionModel,
    "value network": ValueNetwork,
}
_NAMES = {kind: name for name, kind in _KINDS.items()}

Packable = TypeVar("Packable")


def pack(part: Any, name: str, tensors: dict[str, Tensor]) -> Any:
    """The outline of ``part``. Copies of its tensors are added to ``tensors``."""
    if isinstance(part, Tensor):
        tensors[name] = part.detach().contiguous().clone()
        return {"tensor": name}
    if isinstance(part, list):
        return [pack(entry, f"{name}/{i}", tensors) for i, entry in enumerate(part)]
    if isinstance(part, str):
        return part
    names = [field.name for field in dataclasses.fields(part)]
    fields = {key: pack(getattr(part, key), f"{name}/{key}", tensors) for key in names}
    return {"kind": _NAMES[type(part)], "fields": fields}


def unpack(outline: Any, tensors: Mapping[str, Tensor]) -> Any:
    if isinstance(outline, list):
        return [unpack(entry, tensors) for entry in outline]
    if isinstance(outline, str):
        return outline
    if "tensor" in outline:
        return tensors[outline["tensor"]]
    fields = {key: unpack(entry, tensors) for key, entry in outline["fields"].items()}
    return _KINDS[outline["kind"]](**fields)


def snapshot(part: Packable, device: Any = None) -> Packable:
    """A copy that further training leaves as it is."""
    tensors: dict[str, Tensor] = {}
    outline = pack(part, "", tensors)
    return unpack(outline, {name: tensor.to(device) for name, tensor in tensors.items()})
