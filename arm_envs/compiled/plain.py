"""Records as plain Python sees them: each field is an attribute, as in compiled code."""

from typing import Any

import numpy as np


def with_attributes(value: Any) -> Any:
    """NumPy's own record arrays would hide a field called `mean` or `size` behind a method."""
    if type(value) is tuple:
        return tuple(map(with_attributes, value))
    if isinstance(value, np.void):
        return Fields(value)
    is_structured = isinstance(value, np.ndarray) and value.dtype.names
    return value.view(_Records) if is_structured else value


class _Records(np.ndarray[Any, Any]):
    def __getitem__(self, index: Any) -> Any:
        return with_attributes(super().__getitem__(index))


class Fields:
    def __init__(self, record: Any) -> None:
        vars(self)["_record"] = record

    def __getattr__(self, name: str) -> Any:
        if name not in self._record.dtype.names:
            raise AttributeError(f"No field {name!r} among {self._record.dtype.names}")
        return with_attributes(self._record[name])

    def __setattr__(self, name: str, value: Any) -> None:
        self._record[name] = value

    def __repr__(self) -> str:
        return repr({name: getattr(self, name) for name in self._record.dtype.names})
