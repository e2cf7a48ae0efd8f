"""The compiled passes over the observed entries.

A pass walks compressed rows, eight entries at a time; columns are the rows of the transpose, so no
pass scatters. Factors are padded with zeros to whole vectors, and the entries' arrays end in a
vector of slack, so a row's last batch may run past it: those lanes get weight zero.

Threads claim blocks of rows. When the gathered factor exceeds the cache, a block is walked in
several sweeps, each over one stretch of every row, and so over about one stretch of the factor.
Neither changes the order of a row's sum.
"""

from typing import Any

from pymanopt_mc.linalg.simd import (
    LANES,
    claim,
    combine,
    extract,
    gather,
    gather_column,
    inlined,
    keep_first,
    kernel,
    load,
    load_entries,
    load_positions,
    multiply_add,
    row_sums,
    scale_rows,
    splat,
    store,
    total,
    zero_tile,
)


@inlined
def _stretch(starts: Any, i: int, sweep: int, sweeps: int) -> tuple[int, int]:
    """The entries of row i that belong to a sweep: whole batches, but for the last."""
    start, stop = starts[i], starts[i + 1]
    if sweeps == 1:
        return start, stop
    batches = (stop - start + LANES - 1) // LANES
    end = start + LANES * (batches * (sweep + 1) // sweeps)
    return start + LANES * (batches * sweep // sweeps), min(stop, end)


@inlined
def _dots(tile: Any, left: Any, i: int, right: Any, positions: Any) -> Any:
    """Add left[i] * right[positions] to a tile, whose row sums are then the dot products."""
    for c in range(0, right.shape[1], LANES):
        tile = multiply_add(tile, gather(right, positions, c), load(left, i, c))
    return tile


@kernel
def sample(
    counter: Any, blocks: Any, starts: Any, indices: Any, left: Any, right: Any, out: Any
) -> None:
    """out[0, e] = left[i] · right[j] for each entry e = (i, j)."""
    for _ in range(len(blocks)):
        block = claim(counter)
        if block >= len(blocks) - 1:
            break
        end = starts[blocks[block + 1]]
        for i in range(blocks[block], blocks[block + 1]):
            for e in range(starts[i], starts[i + 1], LANES):
                dots = row_sums(_dots(zero_tile(), left, i, right, load_positions(indices, e)))
                if e + LANES <= end:
                    store(out, 0, e, dots)
                else:
                    # What lies past the block is another thread's to write.
                    for lane in range(end - e):
                        out[0, e + lane] = extract(dots, lane)


@kernel
def multiply(
    counter: Any,
    blocks: Any,
    sweeps: int,
    starts: Any,
    indices: Any,
    values: Any,
    weights: Any,
    left: Any,
    right: Any,
    scale: float,
    shift: float,
    other: Any,
    product: Any,
    squares: Any,
) -> None:
    """Form r_ij = left[i] · right[j] − scale a_ij + shift, and use it at once.

    product[i] = Σ_j w_ij r_ij other[j] and squares[i] = Σ_j w_ij r_ij².
    Factors may have no columns.
    """
    for _ in range(len(blocks)):
        block = claim(counter)
        if block >= len(blocks) - 1:
            break
        for sweep in range(sweeps):
            for i in range(blocks[block], blocks[block + 1]):
                if sweep == 0:
                    squares[i] = 0.0
                    for c in range(0, other.shape[1], LANES):
                        store(product, i, c, splat(0.0))
                start, stop = _stretch(starts, i, sweep, sweeps)
                square = splat(0.0)
                for e in range(start, stop, LANES):
                    positions = load_positions(indices, e)
                    r = splat(shift) - splat(scale) * load_entries(values, e)
                    if right.shape[1]:
                        r = r + row_sums(_dots(zero_tile(), left, i, right, positions))
                    weighted = keep_first(load_entries(weights, e) * r, stop - e)
                    square = square + weighted * r
                    for c in range(0, other.shape[1], LANES):
                        tile = gather(other, positions, c)
                        store(product, i, c, combine(load(product, i, c), weighted, tile))
                squares[i] += total(square)


@kernel
def line_gram(
    counter: Any,
    blocks: Any,
    sweeps: int,
    starts: Any,
    indices: Any,
    values: Any,
    weights: Any,
    lefts: Any,
    right: Any,
    right_step: Any,
    scale: float,
    out: Any,
) -> None:
    """Sum the Gram matrix of the terms in t of (Σ_p tᵖ lefts[p]) (right + t right_step)ᵀ − scale A.

    A row of `out` is one block's: a vector of scratch for each term, then one for each pair q ≤ p.
    """
    terms = len(lefts) + 1
    for _ in range(len(blocks)):
        block = claim(counter)
        if block >= len(blocks) - 1:
            break
        for sweep in range(sweeps):
            for i in range(blocks[block], blocks[block + 1]):
                start, stop = _stretch(starts, i, sweep, sweeps)
                for e in range(start, stop, LANES):
                    positions = load_positions(indices, e)
                    weight = keep_first(load_entries(weights, e), stop - e)
                    pair = terms
                    for p in range(terms):
                        tile = zero_tile()
                        if p < terms - 1:
                            tile = _dots(tile, lefts[p], i, right, positions)
                        if p > 0:
                            tile = _dots(tile, lefts[p - 1], i, right_step, positions)
                        term = row_sums(tile)
                        if p == 0:
                            term = term - splat(scale) * load_entries(values, e)
                        store(out, block, LANES * p, term)
                        for q in range(p + 1):
                            added = weight * term * load(out, block, LANES * q)
                            store(out, block, LANES * pair, load(out, block, LANES * pair) + added)
                            pair += 1


@kernel
def gram_blocks(
    counter: Any,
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
    for _ in range(len(blocks)):
        block = claim(counter)
        if block >= len(blocks) - 1:
            break
        for i in range(blocks[block], blocks[block + 1]):
            for c in range(0, k * width, LANES):
                store(scratch, block, c, splat(0.0))
            for e in range(starts[i], starts[i + 1], LANES):
                positions = load_positions(indices, e)
                weight = keep_first(load_entries(weights, e), starts[i + 1] - e)
                for c in range(0, width, LANES):
                    tile = scale_rows(gather(factor, positions, c), weight)
                    for a in range(c, k):
                        column, place = gather_column(factor, positions, a), a * width + c
                        store(
                            scratch,
                            block,
                            place,
                            combine(load(scratch, block, place), column, tile),
                        )
            for a in range(k):
                for b in range(a + 1):
                    out[i, a * (a + 1) // 2 + b] = scratch[block, a * width + b]
