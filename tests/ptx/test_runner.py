"""The runner computes what a GPU would, and finds each kind of fault."""

import re

import pytest
import torch

from tests import ptx

if not ptx.is_available():
    pytest.skip("the runner needs Linux, Triton and gcc", allow_module_level=True)

import triton
import triton.language as tl
from triton.compiler import ASTSource

N = tl.constexpr(128)  # the threads of a program
BOTH_ORDERS = pytest.mark.parametrize("reverse", [False, True])


@triton.jit
def double(x, y, count, step):
    at = tl.program_id(0).to(tl.int64) * step + tl.arange(0, 4 * N)
    tl.store(y + at, 2 * tl.load(x + at, at < count), at < count)


@triton.jit
def rotate_in_place(x, barrier: tl.constexpr):
    at = tl.arange(0, N)
    values = tl.load(x + (at + 1) % N)
    if barrier:
        tl.debug_barrier()
    tl.store(x + at, values)


@triton.jit
def gather(x, index, y):
    at = tl.arange(0, 4 * N)
    tl.store(y + at, tl.gather(tl.load(x + at), tl.load(index + at), 0))


@triton.jit
def scatter(x, index, y):
    at = tl.arange(0, N)
    tl.store(y + tl.load(index + at), tl.load(x + at))


@triton.jit
def rearrange(x, swapped, totals):
    at = tl.arange(0, 8 * N)
    values = tl.load(x + at)
    even, odd = tl.split(tl.reshape(values, (4 * N, 2)))
    tl.store(swapped + at, tl.reshape(tl.join(odd, even), (8 * N,)))
    tl.store(totals, tl.sum(values))
    tl.store(totals + 1, tl.max(values))


@triton.jit
def transpose(x, y, rows: tl.constexpr, columns: tl.constexpr):
    row, column = tl.arange(0, rows)[:, None], tl.arange(0, columns)[None, :]
    tl.store(y + column * rows + row, tl.load(x + row * columns + column))


@triton.jit
def integers(x, y, results):
    at = tl.arange(0, N)
    a, b = tl.load(x + at), tl.load(y + at)
    tl.store(results + at, a * b - (a >> 3) + (b << 2))
    tl.store(results + N + at, a // b + a % 7)
    tl.store(results + 2 * N + at, tl.where(a < b, tl.abs(a) ^ b, tl.minimum(a, 5) & ~b))


@triton.jit
def floats(x, results):
    at = tl.arange(0, N)
    a = tl.load(x + at)
    tl.store(results + at, tl.rsqrt(a))
    tl.store(results + N + at, tl.exp(a) / tl.sqrt(a) + tl.log(a) + tl.floor(a))
    tl.store(results + 2 * N + at, tl.maximum(a, 1.0))
    tl.store(results + 3 * N + at, tl.minimum(a, 1.0, tl.PropagateNan.ALL))


@triton.jit
def assembly(x, y, text: tl.constexpr):
    at = tl.arange(0, N)
    a = tl.load(x + at)
    tl.store(y + at, tl.inline_asm_elementwise(text, "=r,r", [a], tl.int32, False, 1))


def run_assembly(text, x):
    x, y = (
        torch.tensor(x, dtype=torch.int32).expand(N.value).contiguous(),
        torch.zeros(N.value).int(),
    )
    with ptx.running():
        assembly[(1,)](x, y, text)
    return y.tolist()


def without(opcode):
    return lambda text: re.sub(rf"(?m)^\s*{opcode}\b.*", "", text)


@BOTH_ORDERS
@pytest.mark.parametrize("target", ["sm_80", "sm_90"])
def test_programs_compute_their_parts_and_nothing_else(target, reverse):
    x, y = torch.rand(1000), torch.zeros(1024)
    with ptx.running(target=target, reverse=reverse):
        double[(2,)](x, y, 1000, 512)
    assert torch.equal(y, torch.cat([2 * x, torch.zeros(24)]))


def test_a_kernel_compiled_by_hand_runs_too():
    x, y = torch.rand(100), torch.zeros(100)
    signature = {"x": "*fp32", "y": "*fp32", "count": "i32", "step": "i64"}
    with ptx.running() as launches:
        compiled = triton.compile(ASTSource(double, signature), options={"num_warps": 8})
        compiled[(1, 1, 1)](x, y, 100, 2**40)
    assert torch.equal(y, 2 * x)
    assert launches[0].threads == 256


def test_each_instruction_and_barrier_counts_once():
    x = torch.arange(128.0)
    with ptx.running() as launches:
        text = rotate_in_place[(1,)](x, barrier=True).asm["cubin"].decode()
    assert torch.equal(x, torch.arange(128.0).roll(-1))
    count = len(re.findall(r"^\t[a-z@].*;", text, re.M))
    assert launches == [ptx.Launch(programs=1, threads=128, instructions=128 * count, barriers=1)]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.int32], ids=str)
def test_values_move_between_threads(dtype):
    x, index = torch.randint(99, (1024,)).to(dtype), torch.randint(512, (512,)).int()
    gathered, swapped, totals = (x.new_zeros(n) for n in (512, 1024, 2))
    with ptx.running():
        gather[(1,)](x, index, gathered)
        rearrange[(1,)](x, swapped, totals)
    assert torch.equal(gathered, x[index])
    assert torch.equal(swapped, x.view(-1, 2).flip(1).flatten())
    assert totals.tolist() == [x.sum(), x.max()]


@pytest.mark.parametrize("shape", [(8, 128), (256, 4)], ids=str)
@pytest.mark.parametrize("dtype", [torch.float32, torch.int16], ids=str)
def test_a_warp_transposes_through_shared_memory(dtype, shape):
    """For these, Triton takes ldmatrix and stmatrix in both orders, and the barrier of a warp."""
    x, y = torch.arange(1024, dtype=dtype).view(shape), torch.zeros(shape[::-1], dtype=dtype)
    with ptx.running():
        transpose[(1,)](x, y, *shape, num_warps=1)
    assert torch.equal(y, x.T)
    with pytest.raises(ptx.Fault, match="read/write race"), ptx.running(edit=without("bar")):
        transpose[(1,)](x, y, *shape, num_warps=1)


@pytest.mark.parametrize("dtype", [torch.int16, torch.int32, torch.int64], ids=str)
def test_integers_wrap_and_divide_as_in_c(dtype):
    a, b = torch.randint(torch.iinfo(dtype).min, torch.iinfo(dtype).max, (2, 128), dtype=dtype)
    b, results = b >> 5 | 1, torch.zeros(3, 128, dtype=dtype)
    with ptx.running():
        integers[(1,)](a, b, results)
    assert torch.equal(results[0], a * b - (a >> 3) + (b << 2))
    assert torch.equal(results[1], a.div(b, rounding_mode="trunc") + a.fmod(7))
    assert torch.equal(results[2], torch.where(a < b, a.abs() ^ b, a.clamp(max=5) & ~b))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_floats_agree_with_torch(dtype):
    x, results = 0.1 + 3 * torch.rand(128, dtype=dtype), torch.zeros(4, 128, dtype=dtype)
    x[0], one = torch.nan, x.new_ones(())
    with ptx.running():
        floats[(1,)](x, results)
    mixed = x.exp() / x.sqrt() + x.log() + x.floor()
    expected = torch.stack([x.rsqrt(), mixed, x.fmax(one), x.minimum(one)])
    tolerance = 16 * torch.finfo(dtype).eps
    torch.testing.assert_close(results, expected, rtol=tolerance, atol=0, equal_nan=True)


def test_rsqrt_is_perturbed_within_its_bound_and_always_alike():
    x, results = 0.1 + 3 * torch.rand(128), torch.zeros(3, 4, 128)
    for each, perturb in zip(results, [False, True, True], strict=True):
        with ptx.running(perturb=perturb):
            floats[(1,)](x, each)
    (rounded, perturbed, again), exact = results[:, 0], x.double().rsqrt()
    assert torch.equal(rounded, exact.float())
    assert (perturbed != rounded).sum() > 32
    assert (perturbed / exact - 1).abs().max() <= 2**-22.9
    assert torch.equal(perturbed, again)


BRANCH_TABLE = """{
    table: .branchtargets first, second;
    brx.idx $1, table;
    first: mov.u32 $0, 10; bra done;
    second: mov.u32 $0, 20;
    done:
}"""


@pytest.mark.parametrize(
    ("text", "x", "expected"),
    [
        ("lop3.b32 $0, $1, 0xCC, 0xAA, 0x6A;", 0xF0, 0x6A),
        ("prmt.b32 $0, $1, 0x77665544, 0x1490;", 0x8011, -0x7FBB00EF),
        ("bfe.s32 $0, $1, 4, 8;", 0x1F80, -8),
        ("bfe.u32 $0, $1, 4, 8;", 0x1F80, 0xF8),
        ("{ .reg .b64 w; mad.wide.s32 w, $1, 65536, -1; mov.b64 {_, $0}, w; }", -65536, -2),
        (BRANCH_TABLE, 1, 20),
        ("{ .reg .b32 unwritten; mov.b32 $0, unwritten; }", 0, 0x7FC5BEEF),
    ],
    ids=["lop3", "prmt", "signed bfe", "bfe", "mad.wide", "brx.idx", "unwritten register"],
)
def test_single_instructions(text, x, expected):
    assert set(run_assembly(text, x)) == {expected}


def test_an_unknown_instruction_is_named():
    with pytest.raises(ptx.UnsupportedError, match=r"`brev\.b32 .*add brev_u32 to"):
        run_assembly("brev.b32 $0, $1;", 0)


@BOTH_ORDERS
def test_a_missing_barrier_is_a_race_even_if_no_value_changes(reverse):
    with pytest.raises(ptx.Fault, match="read/write race") as caught, ptx.running(reverse=reverse):
        rotate_in_place[(1,)](torch.ones(128), barrier=False)
    assert re.search(r"ld\.global.*line \d+: values = tl\.load", str(caught.value))
    assert re.search(r"st\.global.*line \d+: tl\.store", str(caught.value))


def test_without_checks_a_race_shows_in_the_results():
    results = torch.arange(128.0).repeat(2, 1)
    for x, reverse in zip(results, [False, True], strict=True):
        with ptx.running(checks=False, reverse=reverse):
            rotate_in_place[(1,)](x, barrier=False)
    assert not torch.equal(*results)


@pytest.mark.parametrize(
    ("source", "removed", "kind"),
    [
        (0, "bar.sync", "read/write race"),
        (511, "bar.sync", "read of unwritten shared memory"),
        (512, "nothing", "shared access out of bounds"),
    ],
)
def test_faults_in_shared_memory(source, removed, kind):
    x, index = torch.rand(512), torch.full((512,), source).int()
    with (
        pytest.raises(ptx.Fault, match=f"(?s){kind}.*tl.gather"),
        ptx.running(edit=without(removed)),
    ):
        gather[(1,)](x, index, torch.empty(512))


def test_threads_may_write_to_one_place_only_the_same_value():
    index, y = torch.zeros(128).int(), torch.zeros(1)
    with ptx.running():
        scatter[(1,)](torch.ones(128), index, y)
        with pytest.raises(ptx.Fault, match="write/write race"):
            scatter[(1,)](torch.rand(128), index, y)


@BOTH_ORDERS
def test_programs_must_not_write_what_another_accesses(reverse):
    x = torch.zeros(1536)
    for source, result, step in [(x.clone(), x, 496), (x[512:], x, 512)]:
        with pytest.raises(ptx.Fault, match="between programs"), ptx.running(reverse=reverse):
            double[(2,)](source, result, 1008, step)


@pytest.mark.parametrize("checks", [False, True])
@pytest.mark.parametrize("index", [-1, 128])
def test_the_bounds_are_those_of_the_view(index, checks):
    view, indices = torch.zeros(256)[16:144], torch.full((128,), index).int()
    with pytest.raises(ptx.Fault, match="global access out of bounds"), ptx.running(checks=checks):
        scatter[(1,)](torch.ones(128), indices, view)


def test_a_vector_must_be_aligned_to_its_whole_size():
    x, y = torch.zeros(1024), torch.zeros(1024)
    with ptx.running():
        compiled = gather[(1,)](x, y.int(), y)  # Triton has seen that these are aligned
        with pytest.raises(ptx.Fault, match=r"(?s)misaligned.*ld\.global\.v4"):
            compiled[(1, 1, 1)](x[2:], y.int(), y)


@pytest.mark.parametrize("waiting", [1, 32], ids=["one thread", "one warp"])
def test_a_barrier_that_only_some_threads_reach_is_divergent(waiting):
    text = "{ .reg .pred p; setp.ne.s32 p, $1, 0; @p bar.sync 0; mov.b32 $0, 0; }"
    with pytest.raises(ptx.Fault, match="divergent barrier"):
        run_assembly(text, [1] * waiting + [0] * (128 - waiting))
