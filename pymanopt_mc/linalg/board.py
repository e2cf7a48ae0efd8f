"""How threads hand out the parts of a kernel's work, all in compiled code.

The board is an array of integers, given by its address. The leader posts a job there, and helpers
that watch it join in. Each thread has a share of the parts, and goes on to the others' shares.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from pymanopt_mc.linalg.compiler import GAP, I64, Call, inlined, instruction, kernel

# The board's places. After them, each thread has a counter of the parts taken from its share.
YIELD, _SIZE, _JOB, _FRAME, _COUNT, _STATE = range(6)
# Whether a call leads. The helpers' looks at the other places stay clear of its cache line.
_TAKEN = GAP // 2
# The state counts the helpers at work, plus this while more may join.
_OPEN = 1 << 32
# `team` is the board's address times SEATS plus the number of helpers, or ALONE for a kernel that
# works alone, or ~p for part p only.
SEATS, ALONE = 256, 0
# These take about a microsecond. During the offer of its core, a thread sees nothing.
_LOOKS = 40


def _place(call: Call) -> Any:
    board = call.builder.inttoptr(call.integer(0), I64.as_pointer())
    return call.at(board, call.integer(1))


@instruction(types.int64)
def _read(call: Call) -> Any:
    """_read(board, place)."""
    return call.builder.load_atomic(_place(call), "acquire", 8)


@instruction(types.none)
def _write(call: Call) -> None:
    """_write(board, place, number)."""
    call.builder.store_atomic(call.integer(2), _place(call), "release", 8)


@instruction(types.int64)
def _add(call: Call) -> Any:
    """_add(board, place, number): returns what was there before."""
    return call.builder.atomic_rmw("add", _place(call), call.integer(2), "acq_rel")


@instruction(types.none)
def _keep_bits(call: Call) -> None:
    """_keep_bits(board, place, mask)."""
    call.builder.atomic_rmw("and", _place(call), call.integer(2), "acq_rel")


@instruction(types.boolean)
def _replace(call: Call) -> Any:
    """_replace(board, place, old, new): whether the place still held `old`."""
    swap = call.builder.cmpxchg(_place(call), *map(call.integer, (2, 3)), "acq_rel", "acquire")
    return call.builder.extract_value(swap, 1)


@instruction(types.none)
def _call(call: Call) -> None:
    """_call(board, place, *integers): call the function whose address is there."""
    integers = map(call.integer, range(2, len(call.values)))
    call.call_address(call.builder.load(_place(call)), *integers)


@instruction(types.none)
def _pause(call: Call) -> None:
    """_pause(): leave the core to its other hardware thread for a moment, on x86."""
    if call.builder.module.triple.startswith("x86_64"):
        call.llvm("x86.sse2.pause", ir.VoidType())


def _job(call: Call) -> tuple[Any, Any]:
    """The addresses of job(frame, team), which calls this kernel again, and of its arguments."""
    outer, builder = call.builder.function, call.builder
    # Numba's functions begin with the places of their result and of their exception.
    result, exception, _, *arguments = outer.args
    frame = cgutils.alloca_once_value(builder, cgutils.pack_struct(builder, arguments))
    job = ir.Function(
        builder.module, ir.FunctionType(ir.VoidType(), [I64] * 2), f"{outer.name}.job"
    )
    job.linkage, inner = "internal", ir.IRBuilder(job.append_basic_block())
    packed = inner.load(inner.inttoptr(job.args[0], frame.type))
    own = [inner.bitcast(inner.alloca(I64), place.type) for place in (result, exception)]
    again = [*own, job.args[1], *cgutils.unpack_tuple(inner, packed, len(arguments))]
    inner.call(outer, again, attrs=("noinline",))
    inner.ret_void()
    return builder.ptrtoint(job, I64), builder.ptrtoint(frame, I64)


@instruction(types.range_state64_type)
def parts(call: Call) -> Any:
    """parts(team, count): the part of range(count) that this call of a kernel has to do.

    For the leader it is empty, as the team has by then called the kernel once for each part. If
    another call has the team, it is the whole range.
    """
    call.align_stack()
    builder, team, count = call.builder, call.integer(0), call.integer(1)
    left = cgutils.alloca_once_value(builder, count)
    with builder.if_then(builder.icmp_signed(">", team, I64(ALONE))):
        builder.store(call.call_helper(_lead, team, *_job(call), count), left)
    single = builder.icmp_signed("<", team, I64(ALONE))
    start = builder.select(single, builder.not_(team), I64(0))
    stop = builder.select(single, builder.neg(team), builder.load(left))
    return cgutils.pack_struct(builder, [start, stop, I64(1)])


@inlined
def is_caller(team: int) -> bool:
    """Whether this is the call from Python, in which all parts are done after the loop."""
    return team >= ALONE


@inlined
def _work(board: int, seat: int) -> None:
    """Take the parts of one's own share, whose rows this core may still hold, then the others'."""
    size, count = _read(board, _SIZE), _read(board, _COUNT)
    for turn in range(size):
        owner = (seat + turn) % size
        first, last = owner * count // size, (owner + 1) * count // size
        for _ in range(first, last):
            part = first + _add(board, GAP * (owner + 1), 1)
            if part >= last:
                break
            _call(board, _JOB, _read(board, _FRAME), ~part)
    _keep_bits(board, _STATE, _OPEN - 1)


@inlined
def _wait(board: int, state: int) -> None:
    """Watch the state for a moment, and if it stays, offer the core to another thread."""
    for _ in range(_LOOKS):
        if _read(board, _STATE) != state:
            return
        _pause()
    _call(board, YIELD)


@inlined
def _lead(team: int, job: int, frame: int, count: int) -> int:
    """Post a job, work on it, and wait until the last helper has left it.

    Returns the number of parts still to do: all, if the board was taken, and otherwise none.
    """
    board, size = team // SEATS, team % SEATS + 1
    if not _replace(board, _TAKEN, 0, 1):
        return count
    _write(board, _SIZE, size)
    _write(board, _JOB, job)
    _write(board, _FRAME, frame)
    _write(board, _COUNT, count)
    for seat in range(size):
        _write(board, GAP * (seat + 1), 0)
    _write(board, _STATE, _OPEN)
    _work(board, 0)
    while _read(board, _STATE):
        _wait(board, max(_read(board, _STATE), 1))
    _write(board, _TAKEN, 0)
    return 0


@kernel
def assist(board: int, seat: int, patience: int) -> None:
    """Join each job that is posted, until none has come in `patience` waits."""
    idle = 0
    while idle < patience:
        state, idle = _read(board, _STATE), idle + 1
        if state < _OPEN or seat >= _read(board, _SIZE):
            _wait(board, state)
        elif _replace(board, _STATE, state, state + 1):
            _work(board, seat)
            _add(board, _STATE, -1)
            idle = 0
