"""GPU threads, run on the CPU: their IR in the usual tests, and their PTX in the slow ones."""

import sys
import warnings
from subprocess import run

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import ShapeDtypeStruct, lax

import clebschjax as cj
from clebschjax.backends.cuda import grid, ptx, trial
from clebschjax.backends.cuda.thread import BLOCK
from clebschjax.backends.kernel import compile_for_cuda
from clebschjax.core.masked import rarely
from clebschjax.transforms import choice, lowering
from tests.backends.cuda import emulator
from tests.support import BODY, KIDA, ROOT, TOP, assert_close

slow = pytest.mark.slow


@pytest.fixture(scope="module")
def traced_launches():
    seen = []

    def launch(source, blocks, *arrays):
        seen.append(blocks)
        return emulator.launch(source, blocks, *arrays)

    with emulator.emulated(launch):
        yield seen


@pytest.fixture
def launches(traced_launches, request, monkeypatch):
    """The number of blocks in each launch that is traced."""
    if request.node.get_closest_marker("slow"):
        emulator.use_ptx(monkeypatch)
    return traced_launches


@pytest.fixture(params=["IR", pytest.param("PTX", marks=slow)])
def both_forms(launches):
    """Repeats a usual test among the slow ones."""


def taped(table, x, n):
    """It has buffers of every kind and size of entry, and a fallback with one of its own."""

    def pick(values, dtype):
        tape = lax.fori_loop(
            0, 20, lambda i, t: t.at[i].set(values(i).astype(dtype)), jnp.zeros(20, dtype)
        )
        return tape[n % 20]

    def fallback(y):
        return jnp.where(n % 5 == 0, y + pick(lambda i: x[0] * i, float), y)

    small = [pick(lambda i: (n + i) % 3, dtype) for dtype in (bool, np.int16, np.float32)]
    y = rarely(n % 5 == 0, fallback, x * table[n % 30] + jnp.arange(40.0)[n % 40])
    return y, y[n % 2] * 1j + 2, jnp.zeros((0, 3)), *small


def taped_case(members):
    rng = np.random.default_rng(members)
    inputs = rng.random(30), rng.random((members, 2)), np.arange(members, dtype=np.int32)
    member = jax.make_jaxpr(taped)(inputs[0], inputs[1][0], inputs[2][0])
    return compile_for_cuda(member, (True, False, False)), member.out_avals, inputs


@pytest.mark.parametrize(
    ("members", "room", "blocks"),
    [(1, 2**28, [1, 1]), (2 * BLOCK + 1, 2**28, [3, 3]), (5 * BLOCK - 1, 400 * BLOCK, [2, 1])],
)
@pytest.mark.usefixtures("both_forms")
def test_any_number_of_members_on_any_grid(launches, monkeypatch, members, room, blocks):
    monkeypatch.setattr(grid, "_SCRATCH_BYTES", room)
    monkeypatch.setattr(grid, "_MOST_SCRATCH_BYTES", room)
    kernel, results, inputs = taped_case(members)
    found = jax.jit(lambda *x: kernel(members, results, *x))(*inputs)
    assert launches[-2:] == blocks
    for actual, expected in zip(
        found, jax.jit(jax.vmap(taped, (None, 0, 0)))(*inputs), strict=True
    ):
        assert actual.dtype == expected.dtype
        np.testing.assert_allclose(actual, expected, rtol=5e-16)


def test_neighbouring_threads_touch_neighbouring_entries_and_no_others(both_forms):
    members = 2 * BLOCK
    kernel, results, (table, x, _) = taped_case(members)
    written = [
        *(
            jax.eval_shape(grid._members_last, np.zeros((members, *r.shape), r.dtype))
            for r in results
        ),
        ShapeDtypeStruct((members * kernel.quick.scratch_bytes,), np.uint8),
        ShapeDtypeStruct((members,), np.int32),
        ShapeDtypeStruct((), np.int32),
    ]
    given = np.int32(members), table, x.T, np.ones(members, np.int32), np.int32(0)

    def touched(thread):
        y, *_, scratch, _, _ = emulator.run(
            kernel.quick.source, 2, 1, written, *given, threads=[thread]
        )
        return np.flatnonzero(~np.isnan(y)), np.flatnonzero(scratch != emulator.POISON)

    rows, places = zip(*map(touched, range(members)), strict=True)
    assert np.array_equal(rows, np.arange(members)[:, None] + [0, members])
    assert len(np.unique(places)) == np.size(places) == members * 20 * (1 + 2 + 4)
    assert set(places[1] - places[0]) == {1, 2, 4}


def test_the_quick_thread_has_no_room_for_the_fallback():
    kernel, *_ = taped_case(1)
    assert kernel.careful.scratch_bytes == kernel.quick.scratch_bytes + 20 * 8


def test_the_guards_notice_a_stray_thread():
    kernel = compile_for_cuda(jax.make_jaxpr(jnp.negative)(1.0), [False])
    written = [ShapeDtypeStruct((n,), t) for n, t in [(3, float), (0, "u1"), (3, "i4"), (1, "i4")]]
    with pytest.raises(AssertionError, match="outside its arrays"):
        emulator.run(kernel.quick.source, 1, 1, written, np.int32(4), np.ones(4), np.int32([0]))


def test_the_ptx_rounds_as_the_cpu_does_and_calls_nothing():
    member = jax.make_jaxpr(lambda x: (jnp.exp(x) * x + jnp.sin(x)) ** 1.5 / jnp.tanh(x))(1.0)
    text = ptx.assembly(compile_for_cuda(member, [False]).quick.source)
    assert "fma.rn.f64" in text
    # Without a rounding mode the assembler may fuse operations as it likes.
    for unwanted in "add.f64", "mul.f64", "approx", "call", ".extern":
        assert unwanted not in text


def test_kida_agrees_with_the_paper_and_shows_no_progress(both_forms, launches, capsys):
    jax.clear_caches()
    launches.clear()
    mus = np.tile(KIDA.example_state, (BLOCK + 1, 1))
    ends = cj.solve_ensemble(KIDA, mus, 0.1, 1000, save_every=None, progress=True).mu[:, -1]
    assert launches == [2, 2]
    papers = [-1.0705326587161579, -2.273611384350403, -2.5622936795819564]
    assert np.abs(np.asarray(ends) - papers).max() < 1e-10
    assert capsys.readouterr().err == ""


@slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_fallbacks_failures_and_gradients_are_those_of_xla(launches, dtype):
    mus = BODY.sample(BLOCK + 3).astype(dtype)
    mus[[5, -1]] *= 60
    mus[9] *= 1e15

    def loss(mus, inertia, backend):
        options = {"args": {"inertia": inertia}, "throw": False, "backend": backend}
        sols = cj.solve_ensemble(BODY, mus, 0.1, 3, **options)
        return jnp.where(sols.success, sols.mu[:, -1, 0], 0).sum(), sols

    inertia = np.array([2.0, 1.0, 0.7], dtype)
    (found, ours), (expected, theirs) = (
        jax.grad(loss, (0, 1), has_aux=True)(mus, inertia, backend) for backend in ("kernel", "xla")
    )
    assert np.flatnonzero(~ours.success).tolist() == [9]
    assert np.array_equal(ours.status, theirs.status)
    assert ours.stats["newton_iterations"][-1] > 0 == ours.stats["newton_iterations"][0]
    for actual, wanted in zip(
        (ours.mu[ours.success], *found), (theirs.mu[ours.success], *expected), strict=True
    ):
        assert_close(actual, wanted, 1000 * np.finfo(dtype).eps)


@slow
def test_a_member_does_not_depend_on_which_launch_finishes_its_neighbours(launches):
    mus = TOP.sample(5)
    calm = cj.solve_ensemble(TOP, mus, 0.01, 200).mu
    mus[2] *= 1e4
    assert np.array_equal(cj.solve_ensemble(TOP, mus, 0.01, 200, throw=False).mu[3:], calm[3:])


@pytest.fixture
def watchdog(launches, monkeypatch):
    """Gives the GPU one, and returns a list that grows with each launch that is run."""
    runs, run = [], emulator.run

    def add():
        emulator.add_watchdog(monkeypatch)
        monkeypatch.setattr(emulator, "run", lambda *x: runs.append(None) or run(*x))
        return runs

    yield add
    emulator.forget_kernels()


def test_short_launches_take_members_in_turn(both_forms, watchdog, monkeypatch):
    def results():
        kernel, shapes, inputs = taped_case(7 * BLOCK + 1)
        return jax.device_get(jax.jit(lambda *x: kernel(len(x[1]), shapes, *x))(*inputs))

    expected, runs = results(), watchdog()
    monkeypatch.setattr(grid, "_MOST_RESUMABLE_THREADS", BLOCK)
    assert all(map(np.array_equal, results(), expected))
    assert len(runs) > 4


@slow
def test_a_long_gradient_in_short_launches_is_the_same_bit_for_bit(watchdog, monkeypatch):
    mus = BODY.sample(3) * [[1], [0], [1]]

    def results():
        def loss(mus):
            sols = cj.solve_ensemble(BODY, mus, 0.1, 140, save_every=50, method=cj.Clebsch(2))
            return jnp.sin(sols.mu).sum(), sols.mu

        return jax.device_get(jax.grad(loss, has_aux=True)(mus))

    # The CPU's kernel compiles sooner, and has the same arithmetic.
    with monkeypatch.context() as patch:
        patch.setattr(lowering, "choose_backend", choice.choose_backend)
        expected = results()
    runs = watchdog()
    assert all(map(np.array_equal, results(), expected))
    assert len(runs) > 100


def missing(*_):
    raise RuntimeError("No registered implementation for custom call to __gpu$xla.gpu.ptx")


def without_the_last_block(source, blocks, read, updated, written):
    if len(updated) == 1:
        source = source.replace("%turn, %wanted", f"%turn, {2 * BLOCK}")
    return emulator.launch(source, blocks, read, updated, written)


def without_the_fallback(source, blocks, read, updated, written):
    if len(updated) > 1:
        return updated
    return emulator.launch(source, blocks, read, updated, written)


@pytest.fixture
def untried(launches, monkeypatch):
    """The CPU poses as a GPU that has not had its trial."""
    monkeypatch.setattr(trial, "local_gpus", jax.local_devices)
    trial.is_trusted.cache_clear()
    yield
    trial.is_trusted.cache_clear()


def test_a_sound_gpu_passes_its_trial_from_within_a_trace(both_forms, untried, launches):
    launches.clear()
    assert jax.jit(lambda x: x + int(trial.is_trusted()))(1) == 2
    assert launches == [3, 3]


@pytest.mark.parametrize(
    ("launch", "cause", "members"),
    [
        (missing, "No registered implementation", 11),
        pytest.param(without_the_last_block, "differ", 13, marks=slow),
        pytest.param(without_the_fallback, "differ", 15, marks=slow),
    ],
)
def test_a_failed_trial_warns_once_and_leaves_runs_to_xla(
    untried, monkeypatch, launch, cause, members
):
    def ends(count, **options):
        return cj.solve_ensemble(BODY, BODY.sample(count), 0.1, 5, method=cj.RK4(), **options).mu

    monkeypatch.setattr(ptx, "launch", launch)
    with pytest.warns(UserWarning, match=f"backend='xla'.*{cause}") as caught:
        found = ends(members)
    assert len(caught) == 1
    monkeypatch.setattr(ptx, "launch", missing)
    with warnings.catch_warnings(action="error"):
        assert_close(ends(members + 1)[0], found[0], 1e-15)


@slow
def test_the_tests_of_accuracy_failures_and_gradients_pass_on_threads():
    files = "methods/test_clebsch.py", "solving/test_solve.py", "transforms/test_derivatives.py"
    command = [sys.executable, "-m", "pytest", "-q", "-k", "not progress"]
    command += ["-p", "tests.backends.cuda.emulator", "--emulate-gpu"]
    done = run([*command, *(f"tests/{x}" for x in files)], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
