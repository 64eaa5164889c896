"""An ONNX graph that is written as arithmetic, in float32. A tensor's first axis is the batch."""

import dataclasses
from collections.abc import Sequence
from functools import partialmethod
from typing import Any

import numpy as np
from onnx import GraphProto, TensorProto, ValueInfoProto, helper, numpy_helper


@dataclasses.dataclass
class Tensor:
    """Each operation adds a node to the graph. An index takes from the second axis, which stays."""

    graph: GraphProto
    name: str

    def apply(self, operator: str, *others: Any, **attributes: Any) -> "Tensor":
        """Each other operand is a tensor, a list of indices, or any other numbers."""
        result = f"{operator.lower()}{len(self.graph.node)}"
        operands = [self.name, *map(self._name_of, others)]
        self.graph.node.append(helper.make_node(operator, operands, [result], **attributes))
        return Tensor(self.graph, result)

    def _name_of(self, operand: Any) -> str:
        if isinstance(operand, Tensor):
            return operand.name
        name = f"constant{len(self.graph.initializer)}"
        array = np.asarray(operand, np.int64 if isinstance(operand, list) else np.float32)
        self.graph.initializer.append(numpy_helper.from_array(array, name))
        return name

    __array_ufunc__ = None  # so that NumPy leaves `array + tensor` to this class
    __add__ = __radd__ = partialmethod(apply, "Add")
    __mul__ = __rmul__ = partialmethod(apply, "Mul")
    __sub__ = partialmethod(apply, "Sub")
    __truediv__ = partialmethod(apply, "Div")
    __matmul__ = partialmethod(apply, "MatMul")
    __lt__ = partialmethod(apply, "Less")
    where = partialmethod(apply, "Where")  # of a condition: the first operand, or else the second
    clip = partialmethod(apply, "Clip")

    def __getitem__(self, index: int | slice | list[int]) -> "Tensor":
        return self.apply("Gather", np.r_[index].tolist(), axis=1)


def add_input(graph: GraphProto, name: str, size: int) -> Tensor:
    graph.input.append(_batch_of(name, size))
    return Tensor(graph, name)


def add_output(graph: GraphProto, name: str, size: int, tensor: Tensor) -> None:
    graph.node.append(helper.make_node("Identity", [tensor.name], [name]))
    graph.output.append(_batch_of(name, size))


def _batch_of(name: str, size: int) -> ValueInfoProto:
    return helper.make_tensor_value_info(name, TensorProto.FLOAT, ["batch", size])


def join(parts: Sequence[Tensor]) -> Tensor:
    return parts[0].apply("Concat", *parts[1:], axis=1)


def dot(a: Tensor, b: Any) -> Tensor:
    return (a * b).apply("ReduceSum", [1])


def sqrt(x: Tensor) -> Tensor:
    return x.apply("Sqrt")


def arctan2(y: Tensor, x: Tensor) -> Tensor:
    """From the tangent of the half angle, in the form that does not cancel."""
    angle = 2.0 * (y / (sqrt(x * x + y * y) + x.apply("Abs") + 1e-30)).apply("Atan")
    return (x < 0.0).where((y < 0.0).where(-np.pi, np.pi) - angle, angle)
