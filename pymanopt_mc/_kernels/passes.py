"""The compiled passes over the observed entries.

A pass walks compressed rows, a batch of entries at a time; columns are the rows of the transpose,
so no pass scatters. Gathered factors are padded with zeros to whole strips, and the entries' arrays
end in slack, so a row's last batch may run past it: those lanes get weight zero.

A call covers the blocks of rows from `first` up to `last` in one panel of columns, and adds to the
earlier panels' sums.

`strips` is a tuple with an item for each strip of a padded row. Its length is part of its type, so
the kernel is compiled for that width and keeps a row in registers. An empty one serves any width.
"""

from typing import Any

import numpy as np

from pymanopt_mc._kernels import SLACK
from pymanopt_mc._kernels.compiler import Kernel, inlined
from pymanopt_mc._kernels.instructions import LANES, LINE
from pymanopt_mc._kernels.padding import weave_row
from pymanopt_mc._kernels.simd import (
    add_gathered,
    combine,
    gather,
    half_sums,
    halves,
    keep_first,
    load,
    load_before,
    load_entries,
    load_positions,
    multiply_add,
    prefetch,
    prefetch_item,
    row,
    row_sums,
    rows_at,
    splat,
    spread,
    spread_column,
    spread_pairs,
    store,
    store_before,
    times,
    total,
    workspace,
    zero_tile,
    zeros,
)

# A factor of more numbers than this leaves the nearest cache, so its rows are asked for early.
_CACHED = 2**13
# By how many entries. From the second width on it is half as many, or the requests would queue.
_AHEAD, _WIDE = SLACK - LANES, 4 * LINE
# What is read in order is asked for too: the gathers crowd out the processor's own requests.
_FAR_AHEAD = 256
# Which lines of the later rows a loop asks for.
_EVEN, _ODD, _ALL, _NONE = np.arange(4)


@inlined
def _width(strips: Any, factor: Any) -> Any:
    """A padded row's width. Of a Python int, Numba would compile the helpers for each value."""
    return np.int64(LANES * len(strips) or factor.shape[1])


@inlined
def _now_and_later(factor: Any, width: int, indices: Any, e: int) -> Any:
    """The factor's rows for the batch that starts at entry e, and those to ask the cache for."""
    prefetch_item(indices, e + _FAR_AHEAD)
    later = load_positions(indices, e + (_AHEAD if width < _WIDE else _AHEAD // 2))
    return rows_at(factor, load_positions(indices, e), width), rows_at(factor, later, width)


@inlined
def _rows(factor: Any, width: int, indices: Any, e: int) -> Any:
    """The factor's rows for a batch, having asked for later ones."""
    rows, later = _now_and_later(factor, width, indices, e)
    if factor.size > _CACHED:
        for c in range(0, width, LINE):
            prefetch(later, c)
    return rows


@inlined
def _values(values: Any, e: int) -> Any:
    """The values of the batch that starts at entry e."""
    prefetch_item(values, e + _FAR_AHEAD)
    return load_entries(values, e)


@inlined
def _fill(room: Any, width: int, factor: Any, i: int) -> None:
    """room[:width] = factor[i], followed by zeros."""
    k = factor.shape[1]
    for c in range(0, width, LANES):
        prefetch_item(factor, i * k + c + _FAR_AHEAD)
        store(room, c, load_before(row(factor, i), c, k))


@inlined
def _ask(later: Any, c: int, lines: int) -> None:
    """Ask for the `later` rows' lines that start at column c, if they are among `lines`.

    Doing so amid the arithmetic keeps both it and the memory busy.
    """
    if c % LINE == 0 and (lines == _ALL or c // LINE % 2 == lines):
        prefetch(later, c)


@inlined
def _dots(own: Any, rows: Any, width: int, later: Any, lines: int) -> Any:
    """Add up the strips of own * rows to a tile, whose `row_sums` are then dot products."""
    # Each sum waits for the one before, so a wide row has two chains of them.
    cut, tile, second = width // LINE * LINE * (width >= _WIDE), zero_tile(), zero_tile()
    for c in range(0, cut, LINE):
        _ask(later, c, lines)
        tile = multiply_add(tile, gather(rows, c), load(own, c))
        second = multiply_add(second, gather(rows, c + LANES), load(own, c + LANES))
    for c in range(cut, width, LANES):
        _ask(later, c, lines)
        tile = multiply_add(tile, gather(rows, c), load(own, c))
    return multiply_add(tile, second, splat(1.0))


@inlined
def _add_at(sums: Any, c: int, factors: Any, tile: Any) -> None:
    store(sums, c, combine(load(sums, c), factors, tile))


@inlined
def _add_rows(sums: Any, factors: Any, rows: Any, width: int, later: Any, lines: int) -> None:
    """Add the rows to sums[:width], each times its strip of the tile `factors`."""
    for c in range(0, width, LANES):
        _ask(later, c, lines)
        _add_at(sums, c, factors, gather(rows, c))


@inlined
def _clear(sums: Any, width: int) -> None:
    for c in range(0, width, LANES):
        store(sums, c, zeros())


@inlined
def _write_row(sums: Any, width: int, product: Any, i: int, panel: int) -> None:
    """Write a row's sums, or add them to those of earlier panels."""
    k = product.shape[1]
    for c in range(0, width, LANES):
        strip = load(sums, c)
        if panel:
            prefetch_item(product, i * k + c + _FAR_AHEAD)
            strip = strip + load_before(row(product, i), c, k)
        store_before(row(product, i), c, k, strip)


@Kernel
def sample(
    first: int,
    last: int,
    blocks: Any,
    starts: Any,
    indices: Any,
    left: Any,
    right: Any,
    strips: Any,
    scratch: Any,
    out: Any,
) -> None:
    """out[0, e] = left[i] · right[j] for each entry e = (i, j)."""
    width = _width(strips, right)
    for block in range(first, last):
        # What a last batch writes past its row, the next row replaces, within a block.
        own, end = workspace(scratch, block, strips), starts[blocks[block + 1]]
        for i in range(blocks[block], blocks[block + 1]):
            _fill(own, width, left, i)
            for e in range(starts[i], starts[i + 1], LANES):
                rows, later = _now_and_later(right, width, indices, e)
                dots = row_sums(_dots(own, rows, width, later, _ALL))
                store_before(row(out, 0), e, end, dots)


@Kernel
def multiply(
    first: int,
    last: int,
    panel: int,
    blocks: Any,
    starts: Any,
    indices: Any,
    values: Any,
    weights: Any,
    left: Any,
    right: Any,
    strips: Any,
    scale: float,
    shift: float,
    other: Any,
    other_strips: Any,
    scratch: Any,
    product: Any,
    squares: Any,
) -> None:
    """Form r_ij = left[i] · right[j] − scale a_ij + shift, and use it at once.

    product[i] = Σ_j w_ij r_ij other[j] and squares[i] = Σ_j w_ij r_ij². Factors may have no
    columns, and None for `other` means `right`. `scratch` has two rows for each block.
    """
    fitted = len(strips) + len(other_strips) > 0
    width = LANES * len(strips) if fitted else right.shape[1]
    breadth = width if other is None else LANES * len(other_strips) if fitted else other.shape[1]
    # Rows that serve twice are asked for in both loops.
    lines = _EVEN if other is None else _ALL
    for block in range(first, last):
        own = workspace(scratch, 2 * block, strips)
        sums = workspace(scratch, 2 * block + 1, other_strips)
        for i in range(blocks[block], blocks[block + 1]):
            _fill(own, width, left, i)
            _clear(sums, breadth)
            start, stop = starts[i], starts[i + 1]
            square = splat(0.0)
            for e in range(start, stop, LANES):
                rows, later = _now_and_later(right, width, indices, e)
                r = splat(shift) - splat(scale) * _values(values, e)
                if width:
                    r = r + row_sums(_dots(own, rows, width, later, lines))
                weighted = keep_first(load_entries(weights, e) * r, stop - e)
                square = square + weighted * r
                if other is None:
                    _add_rows(sums, spread(weighted), rows, breadth, later, _ODD)
                else:
                    rows, later = _now_and_later(other, breadth, indices, e)
                    _add_rows(sums, spread(weighted), rows, breadth, later, _ALL)
            squares[i] = total(square) + (squares[i] if panel else 0.0)
            _write_row(sums, breadth, product, i, panel)


@inlined
def _fill_twice(room: Any, width: int, factor: Any, i: int) -> None:
    """Weave factor[i] with itself, so that one product with a woven row gives two dots."""
    for c in range(0, width // 2, LINE):
        prefetch_item(factor, i * factor.shape[1] + c + _FAR_AHEAD)
    weave_row(room, width, factor, factor, i)


@inlined
def _line_terms(L0: Any, L1: Any, L2: Any, cubic: bool, rows: Any, later: Any, width: int) -> Any:
    """The terms in t of (L0 + t L1 + t² L2) · (R0 + t R1), from rows that weave R0 with R1."""
    t0 = t1 = t2 = zero_tile()
    for c in range(0, width, LANES):
        _ask(later, c, _ALL)
        own = load(L0, c), load(L1, c)
        if cubic:
            t0, t1, t2 = add_gathered((t0, t1, t2), rows, c, (*own, load(L2, c)))
        else:
            t0, t1 = add_gathered((t0, t1), rows, c, own)
    (L0_R0, L0_R1), (L1_R0, L1_R1), (L2_R0, L2_R1) = half_sums(t0), half_sums(t1), half_sums(t2)
    return L0_R0, L0_R1 + L1_R0, L1_R1 + L2_R0 if cubic else L1_R1, L2_R1


@inlined
def _unweave(room: Any, width: int, both: bool) -> None:
    """Move the second matrix's columns of a woven row to its start, or the sums of both."""
    for c in range(0, width, 2 * LANES):
        first, second = halves(load(room, c), load(room, min(c + LANES, width - LANES)))
        store(room, c // 2, first + second if both else second)


@Kernel
def line_gram(
    first: int,
    last: int,
    panel: int,
    blocks: Any,
    starts: Any,
    indices: Any,
    values: Any,
    weights: Any,
    strips: Any,
    lefts: Any,
    rights: Any,
    scale: float,
    scratch: Any,
    product: Any,
    out: Any,
) -> None:
    """Sum the Gram matrix of the terms in t of (Σ_p tᵖ lefts[p]) (R₀ + t R₁)ᵀ − scale A.

    `lefts` has two or three terms. `rights` is `woven(R₀, R₁)`, so that one gather fetches both.
    A block has four rows of `scratch`, and writes a 4 × 4 lower triangle to its row of `out`.
    Unless `product` is None, it gets the weighted constant term times R₁.
    """
    cubic, width = len(lefts) == 3, _width(strips, rights)
    for block in range(first, last):
        L0 = workspace(scratch, 4 * block, strips)
        L1 = workspace(scratch, 4 * block + 1, strips)
        L2 = workspace(scratch, 4 * block + 2, strips)
        sums = workspace(scratch, 4 * block + 3, strips)
        g0 = g1 = g2 = g3 = zero_tile()
        for i in range(blocks[block], blocks[block + 1]):
            _fill_twice(L0, width, lefts[0], i)
            _fill_twice(L1, width, lefts[1], i)
            if cubic:
                _fill_twice(L2, width, lefts[-1], i)
            if product is not None:
                _clear(sums, width)
            start, stop = starts[i], starts[i + 1]
            for e in range(start, stop, LANES):
                rows, later = _now_and_later(rights, width, indices, e)
                r = _line_terms(L0, L1, L2, cubic, rows, later, width)
                r = r[0] - splat(scale) * _values(values, e), r[1], r[2], r[3]
                # With any term left out of this, LLVM would put off its products and spill rows.
                r, w = keep_first(r, stop - e), load_entries(weights, e)
                g0, g1 = multiply_add(g0, r, w * r[0]), multiply_add(g1, r, w * r[1])
                g2 = multiply_add(g2, r, w * r[2])
                if cubic:
                    g3 = multiply_add(g3, r, w * r[3])
                if product is not None:
                    _add_rows(sums, spread(w * r[0]), rows, width, later, _NONE)
            if product is not None:
                _unweave(sums, width, False)
                _write_row(sums, width // 2, product, i, panel)
        # LLVM never forms the products that are not used here.
        store(row(out, block), 0, row_sums((g0[0], g1[0], g1[1], g2[0])))
        store(row(out, block), LANES, row_sums((g2[1], g2[2], g3[0], g3[1])))
        out[block, 2 * LANES], out[block, 2 * LANES + 1] = total(g3[2]), total(g3[3])


@Kernel
def gradient_change(
    first: int,
    last: int,
    panel: int,
    blocks: Any,
    starts: Any,
    indices: Any,
    values: Any,
    weights: Any,
    strips: Any,
    lefts: Any,
    rights: Any,
    scale: float,
    scratch: Any,
    out: Any,
) -> None:
    """out[i] = Σ_j w_ij (r₁ R₀[j] + r₀ R₁[j]), for the first two terms of `line_gram`'s line.

    If the left factor does not move, `lefts` has one term. A block has three rows of `scratch`.
    """
    moving, width = len(lefts) == 2, _width(strips, rights)
    for block in range(first, last):
        L0 = workspace(scratch, 3 * block, strips)
        L1 = workspace(scratch, 3 * block + 1, strips)
        sums = workspace(scratch, 3 * block + 2, strips)
        for i in range(blocks[block], blocks[block + 1]):
            _fill_twice(L0, width, lefts[0], i)
            if moving:
                _fill_twice(L1, width, lefts[-1], i)
            _clear(sums, width)
            start, stop = starts[i], starts[i + 1]
            for e in range(start, stop, LANES):
                rows, later = _now_and_later(rights, width, indices, e)
                r0, r1 = half_sums(_dots(L0, rows, width, later, _EVEN))
                if moving:
                    r1 = r1 + half_sums(_dots(L1, rows, width, later, _NONE))[0]
                r0, w = r0 - splat(scale) * _values(values, e), load_entries(weights, e)
                factors = spread_pairs(keep_first(w * r1, stop - e), keep_first(w * r0, stop - e))
                _add_rows(sums, factors, rows, width, later, _ODD)
            _unweave(sums, width, True)
            _write_row(sums, width // 2, out, i, panel)


@Kernel
def gram_blocks(
    first: int,
    last: int,
    panel: int,
    blocks: Any,
    starts: Any,
    indices: Any,
    weights: Any,
    factor: Any,
    k: int,
    scratch: Any,
    out: Any,
) -> None:
    """out[i] = the lower triangle, row by row, of Σ_j w_ij factor[j] factor[j]ᵀ."""
    width = factor.shape[1]
    for block in range(first, last):
        sums = workspace(scratch, block, ())
        for i in range(blocks[block], blocks[block + 1]):
            _clear(sums, k * width)
            for e in range(starts[i], starts[i + 1], LANES):
                rows = _rows(factor, width, indices, e)
                weight = keep_first(load_entries(weights, e), starts[i + 1] - e)
                # Two strips at a time share each column that is spread.
                for c in range(0, width, 2 * LANES):
                    strip, d = times(gather(rows, c), spread(weight)), c + LANES
                    for a in range(c, min(d, k)):
                        _add_at(sums, a * width + c, spread_column(rows, a), strip)
                    if d < width:
                        next_strip = times(gather(rows, d), spread(weight))
                        for a in range(d, k):
                            column = spread_column(rows, a)
                            _add_at(sums, a * width + c, column, strip)
                            _add_at(sums, a * width + d, column, next_strip)
            # The triangle's rows close up, each overwriting what the last left beyond its end.
            for a in range(k):
                for c in range(0, a + 1, LANES):
                    store(sums, a * (a + 1) // 2 + c, load(sums, a * width + c))
            _write_row(sums, out.shape[1], out, i, panel)
