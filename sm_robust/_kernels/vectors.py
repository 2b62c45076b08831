"""Arithmetic on whole views, four entries at a time.

Left to itself the compiler would prepare each of these loops for thousands of entries,
which takes long to compile and is slower on a few. The first argument sets the length.
"""

from functools import reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .views import unpack

# numba calls these functions with its own objects, which have no useful static types.
# mypy: allow-untyped-defs

_LANES = 4
_ONE = ir.DoubleType()
_MANY = ir.VectorType(_ONE, _LANES)
_LANE = ir.IntType(32)


def _keep_as_written(builder, branch):
    """Tell LLVM not to unroll or vectorise the loop that this branch closes."""
    module = builder.module
    hints = [
        module.add_metadata(["llvm.loop.unroll.disable"]),
        module.add_metadata(["llvm.loop.isvectorized", _LANE(1)]),
    ]
    node = module.add_metadata([f"loop {len(module.metadata)}"])
    node.operands = (node, *hints)
    branch.set_metadata("llvm.loop", node)


def _sweep(builder, sig, args, body):
    """Call `body(kind, *addresses)` over the views among `args`, wide and then narrow."""
    views = [
        unpack(builder, kind, value)
        for kind, value in zip(sig.args, args, strict=True)
        if not isinstance(kind, types.Float)
    ]
    size = reduce(builder.mul, views[0][1])
    bulk = builder.and_(size, size.type(-_LANES))
    for kind, start, stop, step in (
        (_MANY, size.type(0), bulk, _LANES),
        (_ONE, bulk, size, 1),
    ):
        before = builder.block
        loop, done = builder.append_basic_block(), builder.append_basic_block()
        builder.cbranch(builder.icmp_signed("<", start, stop), loop, done)
        builder.position_at_end(loop)
        index = builder.phi(size.type)
        addresses = (builder.gep(data, [index], inbounds=True) for data, _ in views)
        body(
            kind,
            *(builder.bitcast(address, kind.as_pointer()) for address in addresses),
        )
        following = builder.add(index, size.type(step))
        index.add_incoming(start, before)
        index.add_incoming(following, loop)
        more = builder.icmp_signed("<", following, stop)
        _keep_as_written(builder, builder.cbranch(more, loop, done))
        builder.position_at_end(done)


def _scaling(accumulate):
    def operation(typing, x, scale, y):
        def build(context, builder, sig, args):
            single = builder.insert_element(_MANY(ir.Undefined), args[1], _LANE(0))
            first = ir.VectorType(_LANE, _LANES)(None)
            factor = {
                _ONE: args[1],
                _MANY: builder.shuffle_vector(single, single, first),
            }

            def body(kind, target, source):
                value = builder.fmul(factor[kind], builder.load(source, align=8))
                if accumulate:
                    value = builder.fadd(builder.load(target, align=8), value)
                builder.store(value, target, align=8)

            _sweep(builder, sig, args, body)
            return context.get_dummy_value()

        return types.none(x, types.float64, y), build

    return intrinsic(operation)


def _clear(typing, x):
    def build(context, builder, sig, args):
        _sweep(
            builder, sig, args, lambda kind, to: builder.store(kind(None), to, align=8)
        )
        return context.get_dummy_value()

    return types.none(x), build


def _dot(typing, x, y):
    def build(context, builder, sig, args):
        sums = {k: cgutils.alloca_once_value(builder, k(None)) for k in (_ONE, _MANY)}

        def body(kind, one, other):
            product = builder.fmul(
                builder.load(one, align=8), builder.load(other, align=8)
            )
            builder.store(builder.fadd(builder.load(sums[kind]), product), sums[kind])

        _sweep(builder, sig, args, body)
        wide = builder.load(sums[_MANY])
        a, b, c, d = (builder.extract_element(wide, _LANE(i)) for i in range(_LANES))
        bulk = builder.fadd(builder.fadd(a, c), builder.fadd(b, d))
        return builder.fadd(bulk, builder.load(sums[_ONE]))

    return types.float64(x, y), build


#: x += scale * y
add: Any = _scaling(accumulate=True)

#: x = scale * y
put: Any = _scaling(accumulate=False)

#: x = 0
clear: Any = intrinsic(_clear)

#: The sum of x * y.
dot: Any = intrinsic(_dot)
