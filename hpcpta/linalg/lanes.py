"""A numba type for one SIMD register of LANES doubles, with the few operations that the Cholesky kernels need.

LLVM's own vectoriser does not keep a tile of accumulators in registers. These operations do, on any processor.
Each is a numba intrinsic: it can be called only from compiled code, and without its first argument.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import config, extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

intrinsic: Any = extending.intrinsic  # callers pass no typing context, which a type checker cannot know


def _register_file() -> tuple[int, int]:
    """Return how many doubles fit in one of this processor's vector registers, and how many registers it has."""
    features = config.CPU_FEATURES  # type: ignore[attr-defined]
    if features is None:
        features = binding.get_host_cpu_features().flatten()
    if "+avx512f" in features:
        return 8, 32
    lanes = 4 if "+avx" in features else 2
    registers = 16 if binding.get_process_triple().startswith("x86") else 32
    return lanes, registers


LANES, REGISTERS = _register_file()
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INT32 = ir.IntType(32)


class _RegisterType(types.Type):
    """numba's type for a vector register of doubles."""

    def __init__(self) -> None:
        super().__init__(name="Register")


_register = _RegisterType()


@register_model(_RegisterType)
class _RegisterModel(models.PrimitiveModel):
    """Tells numba to represent a register as an LLVM vector of doubles."""

    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _register_address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit LLVM code for a pointer to register number `arguments[1]` of the array `arguments[0]`."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    offset = builder.mul(arguments[1], arguments[1].type(LANES))
    return builder.bitcast(builder.gep(data, [offset]), _VECTOR.as_pointer())


def _call(builder: Any, name: str, result_type: Any, *operands: Any) -> Any:
    """Emit LLVM code that calls one of LLVM's intrinsics."""
    function_type = ir.FunctionType(result_type, [operand.type for operand in operands])
    return builder.call(cgutils.get_or_insert_function(builder.module, function_type, name), operands)


def _llvm_call(name: str) -> Callable[..., Any]:
    """Return a code generator that calls the LLVM intrinsic `name`, such as llvm.sqrt, on whole registers."""
    return lambda context, builder, signature, arguments: _call(builder, f"{name}.v{LANES}f64", _VECTOR, *arguments)


@intrinsic
def load(typer: Any, array: Any, index: Any) -> Any:
    """Return register number `index` of a C-ordered array: its entries from index * LANES, for LANES entries.

    Those of an array in single precision are converted.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _register_address(context, builder, signature, arguments)
        if array.dtype != types.float32:
            return builder.load(address, align=8, typ=_VECTOR)
        singles = ir.VectorType(ir.FloatType(), LANES)
        loaded = builder.load(builder.bitcast(address, singles.as_pointer()), align=4, typ=singles)
        return builder.fpext(loaded, _VECTOR)

    return (_register(array, types.intp), generate) if array.layout == "C" else None


@intrinsic
def load_some(typer: Any, array: Any, first: Any, bits: Any, other: Any) -> Any:
    """Return a register with entry `first` + k of a C-ordered array in each lane k whose bit is set, and else `other`.

    No other entry is read, so those may lie outside the array.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())
        mask = builder.bitcast(builder.trunc(arguments[2], ir.IntType(LANES)), ir.VectorType(ir.IntType(1), LANES))
        alignment = _INT32(8)
        return _call(builder, f"llvm.masked.load.v{LANES}f64.p0", _VECTOR, address, alignment, mask, arguments[3])

    return (_register(array, types.intp, types.intp, _register), generate) if array.layout == "C" else None


@intrinsic
def prefetch(typer: Any, array: Any, entry: Any) -> Any:
    """Have the processor begin to fetch an entry of a C-ordered array into its cache. It may lie outside the array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        # The constants ask to read data, and to keep it in the nearest cache.
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), builder.gep(data, [arguments[1]]), *map(_INT32, (0, 3, 1)))

    return types.void(array, types.intp), generate


@intrinsic
def store(typer: Any, array: Any, index: Any, value: Any) -> Any:
    """Write `value` to register number `index` of a C-ordered array: its entries from index * LANES on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _register_address(context, builder, signature, arguments), align=8)

    return (types.void(array, types.intp, _register), generate) if array.layout == "C" else None


@intrinsic
def splat(typer: Any, number: Any) -> Any:
    """Return a register that has the same number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.Constant(_VECTOR, None)
        for lane in range(LANES):
            vector = builder.insert_element(vector, arguments[0], _INT32(lane))
        return vector

    return _register(types.float64), generate


@intrinsic
def plus_product(typer: Any, total: Any, a: Any, b: Any) -> Any:
    """Return total + a b for three registers, by one fused instruction where the processor has it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _llvm_call("llvm.fmuladd")(context, builder, signature, [arguments[1], arguments[2], arguments[0]])

    return _register(_register, _register, _register), generate


@intrinsic
def less_product(typer: Any, total: Any, a: Any, b: Any) -> Any:
    """Return total - a b for three registers, by one fused instruction where the processor has it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        negated = builder.fneg(arguments[1])
        return _llvm_call("llvm.fmuladd")(context, builder, signature, [negated, arguments[2], arguments[0]])

    return _register(_register, _register, _register), generate


@intrinsic
def select(typer: Any, mask: Any, chosen: Any, other: Any) -> Any:
    """Return a register with `chosen` in the lanes where `mask` (LANES booleans) is true, and `other` in the rest."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        flags = ir.VectorType(ir.IntType(8), LANES)
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        loaded = builder.load(builder.bitcast(data, flags.as_pointer()), align=1, typ=flags)
        return builder.select(builder.icmp_unsigned("!=", loaded, ir.Constant(flags, None)), *arguments[1:])

    return _register(mask, _register, _register), generate


@intrinsic
def sqrt(typer: Any, value: Any) -> Any:
    """Return the square root of each lane of a register."""
    return _register(_register), _llvm_call("llvm.sqrt")


@intrinsic
def sum_of_lanes(typer: Any, value: Any) -> Any:
    """Return the sum of a register's lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        terms = [builder.extract_element(arguments[0], _INT32(lane)) for lane in range(LANES)]
        while len(terms) > 1:  # in pairs, which need not wait for each other
            terms = list(map(builder.fadd, terms[: len(terms) // 2], terms[len(terms) // 2 :]))
        return terms[0]

    return types.float64(_register), generate


def _define_operator(operation: Callable[..., Any], instruction: str) -> None:
    """Make a Python operator, such as +, act lane by lane on two registers, by the LLVM `instruction`."""
    type_callable(operation)(lambda context: lambda a, b: _register if a == b == _register else None)
    lower_builtin(operation, _RegisterType, _RegisterType)(
        lambda context, builder, signature, arguments: getattr(builder, instruction)(*arguments)
    )


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
