"""Moves the temporary arrays of a user's function from the heap to the stack.

NumPy code makes a small array for each operation, and allocating those takes most of its time. The
function here has all that it calls inlined, and returns a number, so no array outlives it. Each
place that allocates gets a buffer on the stack. It falls back to the heap for an array that is too
large, or while its last one is still in use, as it may be in a loop.
"""

import itertools
import re

_BYTES = 512  # in a buffer
_MOST_BUFFERS = 128
_UNUSED = 2**40  # the reference count of an idle buffer, which so never falls to zero
_ALLOCATION = re.compile(r"call [^@\n]*@NRT_MemInfo_alloc_aligned\((i64 [^,]+), (i32 [^)]+)\)")

# Numba's header of an array is its reference count, two fields for a destructor, its data and its
# size. These arrays belong to one thread, so counting references needs no atomic instruction.
_DEFINITIONS = f"""
define internal ptr @stack.allocate(ptr %header, ptr %data, i64 %size, i32 %align) alwaysinline {{
  %count = load i64, ptr %header
  %idle = icmp eq i64 %count, {_UNUSED}
  %small = icmp ule i64 %size, {_BYTES}
  %fits = and i1 %idle, %small
  br i1 %fits, label %stack, label %heap
stack:
  store i64 {_UNUSED + 1}, ptr %header
  %data.field = getelementptr i64, ptr %header, i64 3
  store ptr %data, ptr %data.field
  %size.field = getelementptr i64, ptr %header, i64 4
  store i64 %size, ptr %size.field
  ret ptr %header
heap:
  %allocated = call ptr @NRT_MemInfo_alloc_aligned(i64 %size, i32 %align)
  ret ptr %allocated
}}
define internal void @stack.count(ptr %header, i64 %change) alwaysinline {{
  %absent = icmp eq ptr %header, null
  br i1 %absent, label %done, label %present
present:
  %count = load i64, ptr %header
  %changed = add i64 %count, %change
  store i64 %changed, ptr %header
  %last = icmp eq i64 %changed, 0
  br i1 %last, label %free, label %done
free:
  call void @NRT_MemInfo_call_dtor(ptr %header)
  br label %done
done:
  ret void
}}
"""


def on_the_stack(module: str, symbol: str) -> str:
    """The LLVM text `module`, with the arrays that the function `symbol` allocates on its stack."""
    function = re.search(
        rf'(?s)\ndefine [^\n]*@"?{re.escape(symbol)}"?\(.*?{{\n(\S+:\n)?(.*?\n}})', module
    )
    if not function or "@NRT_MemInfo_call_dtor(" not in module:
        return module
    numbers = itertools.count()

    def allocate(call: re.Match[str]) -> str:
        i = next(numbers)
        return f"call ptr @stack.allocate(ptr %header.{i}, ptr %data.{i}, {call[1]}, {call[2]})"

    body, buffers = _ALLOCATION.subn(allocate, function[2], _MOST_BUFFERS)
    if not buffers:
        return module
    for name, change in (("incref", 1), ("decref", -1)):
        call = rf"call [^@\n]*@NRT_{name}\((ptr [^\n]*)\)"
        body = re.sub(call, rf"call void @stack.count(\1, i64 {change})", body)
    start = "".join(
        f"  %header.{i} = alloca [6 x i64]\n  %data.{i} = alloca [{_BYTES} x i8], align 64\n"
        for i in range(buffers)
    )
    start += "".join(f"  store i64 {_UNUSED}, ptr %header.{i}\n" for i in range(buffers))
    body = re.sub(r"\btail call\b", "call", body)  # a tail call may not touch its caller's stack
    return module[: function.start(2)] + start + body + module[function.end(2) :] + _DEFINITIONS
