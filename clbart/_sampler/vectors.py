"""Passes over the cells, written for one cell and compiled for many at once.

Left to itself, LLVM compares only as many bytes at a time as a register holds floats, and ends a
loop one cell at a time. These passes take half as long, and a chain spends most of its time there.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_RUN = 4096
"""Single-precision sums are carried over to double precision after this many cells."""

_BYTE, _INDEX, _DOUBLE = ir.IntType(8), ir.IntType(32), ir.DoubleType()


def _operation(name: str, *first: str) -> Callable[["Lanes", "Lanes"], "Lanes"]:
    def apply(left: "Lanes", right: "Lanes") -> "Lanes":
        on_floats = isinstance(left.value.type.element, ir.FloatType)
        build = getattr(left.builder, f"f{name}" if on_floats else name)
        flags = {"flags": ["contract"]} if on_floats else {}
        return Lanes(left.builder, build(*first, left.value, right.value, **flags))

    return apply


class Lanes:
    """A float32, a byte or a condition, in each of some consecutive cells."""

    store: Callable[["Lanes"], None]
    """Writes to the array that it was read from."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    __add__, __sub__, __mul__ = _operation("add"), _operation("sub"), _operation("mul")
    __and__, __or__ = _operation("and_"), _operation("or_")
    equals, __le__ = _operation("icmp_unsigned", "=="), _operation("icmp_unsigned", "<=")

    def choose(self, yes: "Lanes", no: "Lanes | None" = None) -> "Lanes":
        """Return ``yes`` where this holds, and elsewhere ``no`` or zero."""
        otherwise = yes.value.type(None) if no is None else no.value
        return Lanes(self.builder, self.builder.select(self.value, yes.value, otherwise))


def _counting(kind: Any, first: int, count: int) -> Any:
    return ir.Constant(ir.VectorType(kind, count), list(range(first, first + count)))


def _spread(builder: Any, value: Any, lanes: int) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, lanes)(ir.Undefined), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, lanes)(None))


def _fold(builder: Any, vector: Any, lanes: int) -> Any:
    """Add a vector's halves until it has so many lanes."""
    while vector.type.count > lanes:
        half = vector.type.count // 2
        halves = (_counting(_INDEX, first, half) for first in (0, half))
        vector = builder.fadd(*(builder.shuffle_vector(vector, vector, each) for each in halves))
    return vector


def _read(builder: Any, place: Any, kind: Any, mask: Any) -> Lanes:
    """Load a vector. Given a mask, other lanes read as zero and are never written."""

    def masked(verb: str, result: Any, *arguments: Any) -> Any:
        name = f"llvm.masked.{verb}.v{kind.count}{kind.element.intrinsic_name}.p0"
        signature = ir.FunctionType(result, [each.type for each in arguments])
        function = cgutils.get_or_insert_function(builder.module, signature, name)
        return builder.call(function, arguments)

    def store(new: Lanes) -> None:
        if mask is None:
            builder.store(new.value, place, align=1)
        else:
            masked("store", ir.VoidType(), new.value, place, _INDEX(1), mask)

    place = builder.bitcast(place, kind.as_pointer())
    if mask is None:
        found = Lanes(builder, builder.load(place, align=1))
    else:
        found = Lanes(builder, masked("load", kind, place, _INDEX(1), mask, kind(None)))
    found.store = store
    return found


def _write_pass(
    body: Callable[..., Sequence[Lanes]], context: Any, builder: Any, signature: Any, values: Any
) -> Any:
    lanes = 64 if "+avx512bw" in context.codegen().magic_tuple()[2] else 32
    arrays, numbers = [], []
    for kind, value in zip(
        signature.args[0], cgutils.unpack_tuple(builder, values[0]), strict=True
    ):
        if isinstance(kind, types.Array):
            array = context.make_array(kind)(context, builder, value)
            arrays.append((array, ir.VectorType(context.get_data_type(kind.dtype), lanes)))
        else:
            narrow = types.float32 if isinstance(kind, types.Float) else types.uint8
            number = context.cast(builder, value, kind, narrow)
            numbers.append(Lanes(builder, _spread(builder, number, lanes)))
    partial = ir.VectorType(ir.FloatType(), lanes // 4)
    sums = [cgutils.alloca_once_value(builder, partial(None)) for _ in signature.return_type]
    totals = [cgutils.alloca_once_value(builder, _DOUBLE(0.0)) for _ in sums]

    def visit(first: Any, mask: Any = None) -> None:
        read = [_read(builder, builder.gep(a.data, [first]), kind, mask) for a, kind in arrays]
        for place, term in zip(sums, body(*read, *numbers), strict=True):
            folded = _fold(builder, term.value, partial.count)
            builder.store(builder.fadd(builder.load(place), folded), place)

    cells = arrays[0][0].nitems
    index, left_over = cells.type, builder.urem(cells, cells.type(lanes))
    whole, count = builder.sub(cells, left_over), builder.trunc(left_over, _BYTE)
    visit(
        whole,
        builder.icmp_unsigned("<", _counting(_BYTE, 0, lanes), _spread(builder, count, lanes)),
    )
    with cgutils.for_range_slice(builder, index(0), cells, index(_RUN)) as (start, _):
        stop = builder.add(start, index(_RUN))
        stop = builder.select(builder.icmp_signed("<", stop, whole), stop, whole)
        with cgutils.for_range_slice(builder, start, stop, index(lanes)) as (first, _):
            visit(first)
        for place, total in zip(sums, totals, strict=True):
            run = builder.extract_element(_fold(builder, builder.load(place), 1), _INDEX(0))
            builder.store(builder.fadd(builder.load(total), builder.fpext(run, _DOUBLE)), total)
            builder.store(partial(None), place)
    return context.make_tuple(builder, signature.return_type, list(map(builder.load, totals)))


def over_cells(sums: int) -> Callable[[Callable[..., Sequence[Lanes]]], Any]:
    """Make a function of `Lanes` into a pass that compiled code calls, and that totals its results.

    It is called with contiguous arrays of one length, of bytes or float32, and then with numbers,
    which become one or the other. A cell in which every array is zero must add nothing.
    """

    def compile_pass(body: Callable[..., Sequence[Lanes]]) -> Any:
        def typed(context: Any, *arguments: Any) -> Any:
            if any(isinstance(each, types.Array) and not each.is_c_contig for each in arguments):
                return None
            kinds = types.StarArgTuple.from_types(list(map(types.unliteral, arguments)))
            return types.Tuple([types.float64] * sums)(kinds), functools.partial(_write_pass, body)

        typed.__name__ = body.__name__
        return intrinsic(typed)

    return compile_pass
