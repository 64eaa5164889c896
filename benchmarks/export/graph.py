"""An ONNX graph that is written as arithmetic, in float32. A tensor's first axis is the batch."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

OPSET = 17
_IR_VERSION = 8  # that of this opset, so that older runtimes read the file too


class Graph:
    def __init__(self) -> None:
        self._nodes: list[onnx.NodeProto] = []
        self._constants: list[onnx.TensorProto] = []
        self._inputs: list[onnx.ValueInfoProto] = []
        self._outputs: list[onnx.ValueInfoProto] = []

    def input(self, name: str, size: int) -> "Tensor":
        self._inputs.append(_batch_of(name, size))
        return Tensor(self, name)

    def output(self, name: str, size: int, tensor: "Tensor") -> None:
        self._nodes.append(helper.make_node("Identity", [tensor.name], [name]))
        self._outputs.append(_batch_of(name, size))

    def apply(self, operator: str, *operands: Any, **attributes: Any) -> "Tensor":
        """An operand is a tensor, an array of whole numbers for an index, or any other numbers."""
        names = [
            each.name if isinstance(each, Tensor) else self._constant(each) for each in operands
        ]
        result = f"{operator.lower()}{len(self._nodes)}"
        self._nodes.append(helper.make_node(operator, names, [result], **attributes))
        return Tensor(self, result)

    def _constant(self, value: Any) -> str:
        is_index = isinstance(value, np.ndarray) and value.dtype.kind == "i"
        name = f"constant{len(self._constants)}"
        array = np.asarray(value, np.int64 if is_index else np.float32)
        self._constants.append(numpy_helper.from_array(array, name))
        return name

    def model(self, metadata: dict[str, str], **fields: str) -> onnx.ModelProto:
        graph = helper.make_graph(
            self._nodes, "policy", self._inputs, self._outputs, self._constants
        )
        opsets = [helper.make_opsetid("", OPSET)]
        model = helper.make_model(graph, opset_imports=opsets, ir_version=_IR_VERSION, **fields)
        helper.set_model_props(model, metadata)
        onnx.checker.check_model(model, full_check=True)
        return model


def _batch_of(name: str, size: int) -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, ["batch", size])


def _binary(operator: str, reflected: bool = False) -> Callable[["Tensor", Any], "Tensor"]:
    def apply(self: "Tensor", other: Any) -> "Tensor":
        return self.graph.apply(operator, *(other, self) if reflected else (self, other))

    return apply


class Tensor:
    """Indexing takes from the second axis, and keeps that axis."""

    __array_ufunc__ = None  # so that NumPy leaves `array + tensor` to this class

    def __init__(self, graph: Graph, name: str) -> None:
        self.graph = graph
        self.name = name

    __add__ = _binary("Add")
    __radd__ = _binary("Add", True)
    __sub__ = _binary("Sub")
    __rsub__ = _binary("Sub", True)
    __mul__ = _binary("Mul")
    __rmul__ = _binary("Mul", True)
    __truediv__ = _binary("Div")
    __matmul__ = _binary("MatMul")
    __lt__ = _binary("Less")

    def __neg__(self) -> "Tensor":
        return self.apply("Neg")

    def __getitem__(self, index: int | slice | list[int]) -> "Tensor":
        places = range(index.start or 0, index.stop) if isinstance(index, slice) else index
        return self.apply("Gather", np.array(places, int, ndmin=1), axis=1)

    def apply(self, operator: str, *others: Any, **attributes: Any) -> "Tensor":
        return self.graph.apply(operator, self, *others, **attributes)

    def clip(self, limit: float) -> "Tensor":
        return self.apply("Clip", -limit, limit)


def join(parts: Sequence[Tensor]) -> Tensor:
    return parts[0].apply("Concat", *parts[1:], axis=1)


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).apply("ReduceSum", np.array([1]))


def sqrt(x: Tensor) -> Tensor:
    return x.apply("Sqrt")


def where(condition: Tensor, a: Any, b: Any) -> Tensor:
    return condition.apply("Where", a, b)


def arctan2(y: Tensor, x: Tensor) -> Tensor:
    """From the tangent of the half angle, in the form that does not cancel."""
    is_left = x < 0.0
    half = (y / (sqrt(x * x + y * y) + x.apply("Abs") + 1e-30)).apply("Atan")
    return where(is_left, where(y < 0.0, -np.pi, np.pi) - 2.0 * half, 2.0 * half)
