"""A minimal array type for the kernels: a pointer and a shape.

numba's arrays carry strides, owners and reference counts, and check for negative
indices. For the tiny rows of a Kalman step, that bookkeeping takes most of the time to
compile and much of the time to run. A view has integer indexing, `shape` and `len`,
and nothing else; indices are not checked and must not be negative.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import (
    intrinsic,
    lower_builtin,
    make_attribute_wrapper,
    models,
    register_model,
)

# numba calls these functions with its own objects, which have no useful static types.
# mypy: allow-untyped-defs


class View(types.Type):
    """The numba type of a C-contiguous view."""

    def __init__(self, dtype, ndim):
        self.dtype, self.ndim = dtype, ndim
        super().__init__(name=f"View({dtype}, {ndim})")

    def indexed(self, count):
        return self.dtype if count == self.ndim else View(self.dtype, self.ndim - count)


@register_model(View)
class _Model(models.StructModel):
    def __init__(self, manager, kind):
        shape = types.UniTuple(types.intp, kind.ndim)
        members = [("data", types.CPointer(kind.dtype)), ("shape", shape)]
        super().__init__(manager, kind, members)


make_attribute_wrapper(View, "shape", "shape")


def unpack(builder, kind, value):
    """A view's pointer and its lengths."""
    shape = [builder.extract_value(value, [1, axis]) for axis in range(kind.ndim)]
    return builder.extract_value(value, 0), shape


def _pack(context, builder, kind, data, shape):
    value = ir.Constant(context.get_value_type(kind), ir.Undefined)
    value = builder.insert_value(value, data, 0)
    for axis, length in enumerate(shape):
        value = builder.insert_value(value, length, [1, axis])
    return value


def _indices(index):
    """The types in an index of integers, or None for any other index."""
    parts = tuple(index) if isinstance(index, types.BaseTuple) else (index,)
    return parts if all(isinstance(part, types.Integer) for part in parts) else None


def _locate(context, builder, sig, args):
    """The address that an index leads to, and the lengths of the remaining axes."""
    kind, index = sig.args[:2]
    data, shape = unpack(builder, kind, args[0])
    many = isinstance(index, types.BaseTuple)
    values = cgutils.unpack_tuple(builder, args[1]) if many else [args[1]]
    offset = None
    for axis, length in enumerate(shape):
        if axis:
            offset = builder.mul(offset, length)
        if axis < len(values):
            value = context.cast(
                builder, values[axis], _indices(index)[axis], types.intp
            )
            offset = builder.add(offset, value) if axis else value
    return builder.gep(data, [offset], inbounds=True), shape[len(values) :]


@infer_global(operator.getitem)
class _GetItem(AbstractTemplate):
    def generic(self, args, keywords):
        if isinstance(args[0], View) and (parts := _indices(args[1])):
            return signature(args[0].indexed(len(parts)), *args)


@infer_global(operator.setitem)
class _SetItem(AbstractTemplate):
    def generic(self, args, keywords):
        if isinstance(args[0], View) and len(_indices(args[1]) or ()) == args[0].ndim:
            return signature(types.none, args[0], args[1], args[0].dtype)


@infer_global(len)
class _Length(AbstractTemplate):
    def generic(self, args, keywords):
        if isinstance(args[0], View):
            return signature(types.intp, *args)


@lower_builtin(operator.getitem, View, types.Any)
def _getitem(context, builder, sig, args):
    address, shape = _locate(context, builder, sig, args)
    if shape:
        return _pack(context, builder, sig.return_type, address, shape)
    return context.unpack_value(builder, sig.return_type, address)


@lower_builtin(operator.setitem, View, types.Any, types.Any)
def _setitem(context, builder, sig, args):
    address = _locate(context, builder, sig, args)[0]
    context.pack_value(builder, sig.args[2], args[2], address)
    return context.get_dummy_value()


@lower_builtin(len, View)
def _length(context, builder, sig, args):
    return builder.extract_value(args[0], [1, 0])


def _viewed(kind):
    if isinstance(kind, types.Array):
        if kind.layout != "C":
            raise TypeError(f"Kernels take C-contiguous arrays, not {kind}.")
        return View(kind.dtype, kind.ndim)
    if isinstance(kind, types.BaseTuple):
        members = [_viewed(member) for member in kind]
        return types.BaseTuple.from_types(
            members, getattr(kind, "instance_class", None)
        )
    return kind


def _convert(context, builder, kind, value):
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, value)
        shape = cgutils.unpack_tuple(builder, array.shape, kind.ndim)
        return _pack(context, builder, _viewed(kind), array.data, shape)
    if isinstance(kind, types.BaseTuple):
        values = cgutils.unpack_tuple(builder, value, len(kind))
        members = [
            _convert(context, builder, *x) for x in zip(kind, values, strict=True)
        ]
        return context.make_tuple(builder, _viewed(kind), members)
    return value


def _view(typing, value):
    """A kernel's argument, or a tuple of them, with views in place of arrays."""

    def build(context, builder, sig, args):
        return _convert(context, builder, value, args[0])

    return _viewed(value)(value), build


def _window(typing, source, start, shape):
    """A view of another shape that begins `start` entries into `source`."""
    kind = View(source.dtype, len(shape))

    def build(context, builder, sig, args):
        data = builder.gep(builder.extract_value(args[0], 0), [args[1]])
        return _pack(
            context, builder, kind, data, cgutils.unpack_tuple(builder, args[2])
        )

    return kind(source, types.intp, types.UniTuple(types.intp, len(shape))), build


# Scratch space comes from a pool: a chain of blocks that `release` frees together.
_POOL = types.CPointer(types.voidptr)
_BYTES = cgutils.voidptr_t


def _libc(builder, name, result, *args):
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, name), args
    )


def _new_pool(typing):
    """An empty pool. The kernel that opens it must `release` it before it returns."""

    def build(context, builder, sig, args):
        return cgutils.alloca_once_value(builder, _BYTES(None))

    return _POOL(), build


def _allocator(dtype):
    def allocate(typing, pool, shape):
        """A view of zeros from the pool."""
        kind = View(dtype, len(shape))

        def build(context, builder, sig, args):
            lengths = cgutils.unpack_tuple(builder, args[1])
            count = cgutils.intp_t(1)
            for length in lengths:
                count = builder.mul(count, length)
            count = builder.add(count, cgutils.intp_t(5))
            block = _libc(builder, "calloc", _BYTES, count, cgutils.intp_t(8))
            # The first word links to the block before.
            builder.store(builder.load(args[0]), builder.bitcast(block, args[0].type))
            builder.store(block, args[0])
            # The data begin at the next multiple of 32 bytes, the width of a vector.
            address = builder.ptrtoint(block, cgutils.intp_t)
            skip = builder.sub(
                cgutils.intp_t(32), builder.and_(address, address.type(31))
            )
            data = builder.bitcast(
                builder.gep(block, [skip]), context.get_data_type(dtype).as_pointer()
            )
            return _pack(context, builder, kind, data, lengths)

        return kind(pool, types.UniTuple(types.intp, len(shape))), build

    return intrinsic(allocate)


def _release(typing, pool):
    """Free everything that the pool has given out."""

    def build(context, builder, sig, args):
        test, body, done = (builder.append_basic_block() for _ in range(3))
        builder.branch(test)
        builder.position_at_end(test)
        block = builder.load(args[0])
        builder.cbranch(cgutils.is_null(builder, block), done, body)
        builder.position_at_end(body)
        builder.store(builder.load(builder.bitcast(block, args[0].type)), args[0])
        _libc(builder, "free", ir.VoidType(), block)
        builder.branch(test)
        builder.position_at_end(done)
        return context.get_dummy_value()

    return types.none(pool), build


view: Any = intrinsic(_view)
window: Any = intrinsic(_window)
new_pool: Any = intrinsic(_new_pool)
zeros: Any = _allocator(types.float64)
integers: Any = _allocator(types.int64)
release: Any = intrinsic(_release)
