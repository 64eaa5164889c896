"""Every import of Numba's private modules. pyproject.toml bounds its version to those tested.

The rest of `backend` depends on Numba's internals too, through the objects that it gets from here.

Left alone, Numba optimises each function and makes machine code of it, and then does both again
inside each of its callers. Here it only translates a function to LLVM's language, and `units`
decides what becomes machine code.
"""

import ctypes
import functools
import inspect
import operator
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numba
from llvmlite.ir import IntType
from numba import _dynfunc, types
from numba.core import cgutils, codegen, compiler, compiler_machinery, cpu, imputils, ir, ir_utils
from numba.core.analysis import compute_cfg_from_blocks
from numba.core.compiler_lock import global_compiler_lock
from numba.core.environment import lookup_environment
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.core.typeconv import Conversion
from numba.core.typed_passes import IRLegalization, NopythonTypeInference, PreLowerStripPhis
from numba.core.typing import templates
from numba.core.untyped_passes import IRProcessing
from numba.extending import lower_builtin, models, register_model
from numba.misc.appdirs import user_cache_dir

from arm_envs.compiled.backend.stack_allocation import on_the_stack

__all__ = ["Conversion", "cgutils", "compute_cfg_from_blocks", "ir", "user_cache_dir"]

INDEX = IntType(64)
_ROUTINE = 'define linkonce_odr void @"small.'
_LEAN = ("arm_envs", "agents")  # whose code keeps to the Python that a short pipeline takes

lock = global_compiler_lock
typed_rewrites: list[Callable[[Any], None]] = []  # each edits a function once it has its types


def _context() -> Any:
    rtsys.initialize(context := cpu_target.target_context)
    return context


class _Operator(types.Function):
    """The type of one of Python's own operators or functions, which remembers its signatures.

    Numba tries every overload of `+` or `[]` anew at each use, in each round of inference, and once
    more as it lowers.
    """

    def __init__(self, templates: Any) -> None:
        super().__init__(templates)
        self._signatures = dict[Any, Any]()

    def get_call_type(self, context: Any, arguments: Any, keywords: Any) -> Any:
        if (key := (*arguments, *dict(keywords).items())) not in self._signatures:
            self._signatures[key] = super().get_call_type(context, arguments, keywords)
        return self._signatures[key]


# An operator gets other templates with each overload that anyone adds, so nothing here is stale.
_operator_type = functools.cache(_Operator)
register_model(_Operator)(models.OpaqueModel)


class _Typing:
    """Numba's typing context, in which each of those is an `_Operator`."""

    def __getattr__(self, name: str) -> Any:
        return getattr(cpu_target.typing_context, name)

    def resolve_value_type(self, value: Any) -> Any:
        context = cpu_target.typing_context
        is_pythons = getattr(value, "__module__", "") in ("_operator", "builtins")
        if is_pythons and type(kind := context._lookup_global(value)) is types.Function:
            return _operator_type(kind.templates)
        return context.resolve_value_type(value)


@functools.cache
def _size_of(llvm_type: Any) -> int:
    """Numba has LLVM parse a module for the size of each variable."""
    return int(_context().get_abi_sizeof(llvm_type))


def target() -> Any:
    """All that makes machine code differ, besides the source: versions, processor and settings."""
    settings = {
        name: str(value)
        for name, value in vars(numba.config).items()
        if name.isupper() and "CACHE" not in name and "THREAD" not in name
    }
    return numba.__version__, llvm.llvm_version_info, _context().codegen().magic_tuple(), settings


def has_wide_registers() -> bool:
    """Whether one register holds eight float64."""
    features = numba.config.CPU_FEATURES
    return "+avx512f" in (codegen.get_host_cpu_features() if features is None else features)


class Draft(codegen.JITCodeLibrary):
    """A function as LLVM text, with what it calls. It stands where Numba expects a library."""

    def __init__(self, name: str) -> None:
        super().__init__(_context().codegen(), name)
        self.texts: list[str] = []
        self.callees: dict[Any, None] = {}  # what `declare` gave for each of our own
        self.libraries: dict[Any, None] = {}  # Numba's own functions
        self.return_type: Any = None

    def add_ir_module(self, module: Any) -> None:
        if not hasattr(module, "text"):  # an operation on small arrays comes again and again
            module.text = cgutils.normalize_ir_text(str(module))
        self.texts.append(module.text)

    def add_llvm_module(self, module: Any) -> None:
        self.texts.append(str(module))

    def add_linking_library(self, library: Any) -> None:
        self.libraries[library] = None


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _TypedRewrites(compiler_machinery.FunctionPass):
    _name = "arm_envs_typed_rewrites"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for rewrite in typed_rewrites:
            rewrite(state)
        if _is_ours(state):
            state.targetctx = state.targetctx.subtarget(
                get_abi_sizeof=_size_of, typing_context=state.typingctx
            )
            if not _owns_memory(state):
                state.targetctx = state.targetctx.subtarget(enable_nrt=False)
        return True


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _DecideIsNone(compiler_machinery.FunctionPass):
    """Numba drops the other branch of `if argument is None` only where the argument is None."""

    _name = "arm_envs_decide_is_none"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        def source(variable: Any) -> Any:
            return ir_utils.guard(ir_utils.get_definition, state.func_ir, variable)

        for block in state.func_ir.blocks.values():
            truth = source(getattr(block.terminator, "cond", ""))
            test: Any = source(truth.args[0]) if getattr(truth, "op", "") == "call" else None
            if getattr(test, "op", "") == "binop" and test.fn in (operator.is_, operator.is_not):
                left = source(test.lhs)
                right = source(test.rhs)
                if isinstance(left, ir.Arg) and isinstance(right, ir.Const) and right.value is None:
                    kind = state.args[left.index]
                    branch = block.terminator
                    if not isinstance(kind, types.NoneType | types.Optional | types.Omitted):
                        taken = branch.truebr if test.fn is operator.is_not else branch.falsebr
                        block.body[-1] = ir.Jump(taken, branch.loc)
        for dead in compute_cfg_from_blocks(state.func_ir.blocks).dead_nodes():
            del state.func_ir.blocks[dead]
        state.func_ir._definitions = ir_utils.build_definitions(state.func_ir.blocks)
        return True


def _is_ours(state: Any) -> bool:
    return state.func_id.modname.partition(".")[0] in _LEAN


def _owns_memory(state: Any) -> bool:
    """If not, every array is the caller's, and counting references to it is wasted time."""
    made = [
        signature.return_type
        for expression, signature in state.calltypes.items()
        if signature and getattr(expression, "op", "") not in ("getitem", "static_getitem")
    ]
    manager = state.targetctx.data_model_manager
    return (
        any(
            manager[kind].contains_nrt_meminfo() and not isinstance(kind, types.BaseNamedTuple)
            for kind in made
        )
        or manager[state.return_type].contains_nrt_meminfo()
    )


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=True)
class _MarkLastUses(IRLegalization):
    _name = "arm_envs_mark_last_uses"

    def run_pass(self, state: Any) -> bool:
        return bool(state.targetctx.enable_nrt and super().run_pass(state))


# Numba's other passes, which take a fifth of its time, serve Python that our own code does without.
_ESSENTIAL = {
    "translate_bytecode",
    "fixup_args",
    "ir_processing",
    "dead_branch_prune",
    "generic_rewrites",
    "reconstruct_ssa",
    "nopython_type_inference",
    "strip_phis",
    "native_lowering",
    "nopython_backend",
}


class _Pipeline(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        manager = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        if _is_ours(self.state):
            self.state.typingctx = _Typing()
            manager.passes = [each for each in manager.passes if each[0].name() in _ESSENTIAL]
            manager.add_pass_after(_DecideIsNone, IRProcessing)
            manager.add_pass_after(_MarkLastUses, PreLowerStripPhis)
        manager.add_pass_after(_TypedRewrites, NopythonTypeInference)
        manager.finalize()
        return [manager]


def translate(function: Any, arguments: Any, symbol: str, kind: str) -> Draft:
    """Define `symbol` as `function`, or "for python" as a wrapper of it that releases the GIL."""
    flags = compiler.Flags()
    context = _context()
    draft = Draft(symbol)
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = flags.nrt = True
    flags.forceinline = kind in ("inlined", "for python")
    flags.error_model = "numpy"
    flags.boundscheck = str(function.__module__).partition(".")[0] not in (*_LEAN, "benchmarks")
    # Fused multiply-add only rounds less. Any other fast-math flag would cost accuracy or hide NaN.
    flags.fastmath = cpu.FastMathOptions({"contract"})
    result = compiler.compile_extra(
        context.typing_context, context, function, arguments, None, flags, {}, draft, _Pipeline
    )
    name = result.fndesc.mangled_name
    draft.return_type = result.signature.return_type
    if kind == "for python":
        # Python holds the arguments throughout, so no reference to them is counted.
        plain = result.target_context.subtarget(enable_nrt=False)
        plain.create_cpython_wrapper(
            draft, result.fndesc, result.environment, result.call_helper, release_gil=True
        )
        name = result.fndesc.llvm_cpython_wrapper_name
    draft.texts = [text.replace(f'@"{name}"', f'@"{symbol}"') for text in draft.texts]
    draft.environment = result.environment  # Numba holds it only weakly
    return draft


class Writer:
    """LLVM's builder of instructions, with the context in which Numba lowers a function."""

    def __init__(self, context: Any, builder: Any) -> None:
        self.context = context
        self._builder = builder

    def __getattr__(self, name: str) -> Any:
        return getattr(self._builder, name)

    def cast(self, value: Any, kind: Any, wanted: Any) -> Any:
        """From one of Numba's types to another."""
        return self.context.cast(self, value, kind, wanted)

    def pointer(self, address: Any, element: Any) -> Any:
        """The same address, as that of another of LLVM's types."""
        return self.bitcast(address, element.as_pointer())

    def at(self, array: Any, row: Any, width: int, column: Any = None) -> Any:
        """The address of an element in rows of this width."""
        return self.gep(array, [self.add(self.mul(row, INDEX(width)), column or INDEX(0))])

    def data_of(self, kind: Any, array: Any, member: str = "data") -> Any:
        """The address of a NumPy array's data, or another member of its header."""
        return getattr(self.context.make_array(kind)(self.context, self, array), member)


def declare(function: Any, define: Callable[..., Any], *overloads: tuple[Any, ...]) -> None:
    """Let compiled code call `function`.

    From the types of the arguments, `define` gives the type of the result and a function that
    writes the call, `write(writer, *values)`; or None, if they do not fit. For one of Python's own
    functions, `overloads` are the classes of the types that `define` is for.
    """

    read_parameters = functools.cache(
        lambda: inspect.signature(getattr(function, "function", function))
    )

    class Template(templates.AbstractTemplate):
        key = function

        def generic(self, arguments: Any, keywords: Any) -> Any:
            parameters = read_parameters()
            arguments = templates.fold_arguments(
                parameters,
                arguments,
                keywords,
                lambda index, parameter, value: value,
                lambda index, parameter, default: types.Omitted(default),
                lambda index, parameter, values: types.StarArgTuple.from_types(values),
            )
            defined = define(*arguments)
            return defined and defined[0](*arguments).replace(pysig=parameters)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result, write = define(*signature.args)
        value = write(Writer(context, builder), *values)
        return context.get_dummy_value() if result == types.none else value

    templates.infer_global(function, types.Function(Template))
    for kinds in overloads or [(types.VarArg(types.Any),)]:
        lower_builtin(function, *kinds)(lower)


def call(callee: Any, code: Writer, *values: Any) -> Any:
    """Write a call of a unit, which stands in for a signature too."""
    context = code.context
    if isinstance(caller := context.active_code_library, Draft):
        caller.callees[callee] = None
    else:
        context.add_linking_libs([_as_library(callee)])
    kinds = callee.return_type, callee.arguments
    prototype = context.call_conv.get_function_type(*kinds)
    declared = cgutils.get_or_insert_function(code.module, prototype, callee.symbol)
    status, result = context.call_conv.call_function(code, declared, *kinds, values)
    with cgutils.if_unlikely(code, status.is_error):
        context.call_conv.return_status_propagate(code, status)
    return imputils.fix_returning_optional(context, code, callee, status, result)


def _as_library(callee: Any) -> Any:
    """For a caller that Numba compiles by itself, and may cache by itself: all in one piece."""
    library = _context().codegen().create_library(callee.symbol)
    library.add_llvm_module(link(gather(callee, lambda _: True)))
    return library


def gather(first: Any, merged: Callable[[Any], bool]) -> list[Draft]:
    """The drafts of `first`, and of what it calls however indirectly, as far as they are merged."""
    found = [first]
    for each in found:
        found += [c for c in each.draft.callees if merged(c) and c not in found]
    return [each.draft for each in found]


def link(drafts: list[Draft]) -> Any:
    """One LLVM module from drafts, and from the functions of Numba's that they call."""
    # Routines come after all that call them, or they would be dropped as unused.
    distinct = dict.fromkeys(text for draft in drafts for text in draft.texts)
    texts = sorted(distinct, key=lambda text: ("define linkonce_odr" in text, _ROUTINE in text))
    module, *parts = map(llvm.parse_assembly, texts)
    for part in parts:
        module.link_in(part)
    for library in dict.fromkeys(each for draft in drafts for each in draft.libraries):
        module.link_in(library._get_module_for_linking(), preserve=True)
    return module


def machine_code(drafts: list[Draft], symbol: str, flatten: bool) -> tuple[bytes, list[Any], bool]:
    """An object file that defines `symbol` and no other name, so that no two can clash.

    Also the Python constants that it reads, and whether it is fit for another process. With
    `flatten`, all that it calls is inlined, and its temporary arrays go on the stack.
    """
    machine = _context().codegen()._tm
    with link(drafts) as module:
        text = ""
        constants = list[Any]()
        portable = True
        for value in (*module.functions, *module.global_variables):
            portable &= not value.name.startswith("numba.dynamic.globals")
            if not value.is_declaration and value.name != symbol:
                value.linkage = "internal"
        for value in module.global_variables:
            if environment := lookup_environment(value.name):
                text = text or str(module)
                if text.count(value.name) > 1:
                    value.name = f"{symbol}.{len(constants)}"
                    value.linkage = "external"
                    constants.append(environment.consts)
        final = _flattened(module, symbol, machine) if flatten else module
        _optimize(final, machine)
        final.verify()
        return machine.emit_object(final), constants, portable


def _flattened(module: Any, symbol: str, machine: Any) -> Any:
    for function in module.functions:
        is_kept = function.name == symbol or b"noinline" in b" ".join(function.attributes)
        if not (function.is_declaration or is_kept):
            function.add_function_attribute("alwaysinline")
    _inline(module, machine, llvm.create_pipeline_tuning_options())
    return llvm.parse_assembly(on_the_stack(str(module), symbol))


def _optimize(module: Any, machine: Any) -> None:
    tuning = llvm.create_pipeline_tuning_options(speed_level=int(numba.config.OPT))
    tuning.loop_vectorization = True
    tuning.slp_vectorization = False
    _inline(module, machine, tuning)
    builder = llvm.create_pass_builder(machine, tuning)
    rest = builder.getModulePassManager()
    rest.add_refprune_pass()
    rest.run(module, builder)


def _inline(module: Any, machine: Any, tuning: Any) -> None:
    first = llvm.create_new_module_pass_manager()
    first.add_always_inliner_pass()
    first.add_global_dead_code_eliminate_pass()
    first.add_sroa_pass()
    first.add_simplify_cfg_pass()
    first.add_refprune_pass()
    first.run(module, llvm.create_pass_builder(machine, tuning))


_environments: list[Any] = []


def load(code: bytes, symbol: str, constants: list[Any]) -> int:
    """Put `machine_code`'s result into this process, and return the address of `symbol`."""
    engine = _context().codegen()._engine._ee
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    for i, values in enumerate(constants):
        _environments.append(environment := _dynfunc.Environment({}))
        environment.consts.extend(values)
        slot = ctypes.c_void_p.from_address(engine.get_global_value_address(f"{symbol}.{i}"))
        slot.value = id(environment)
    return int(engine.get_function_address(symbol))


def python_function(address: int, name: str) -> Callable[..., Any]:
    """The loaded wrapper at `address` as a built-in function."""
    return _dynfunc.make_function(numba, name, "", address, _dynfunc.Environment({}), ())
