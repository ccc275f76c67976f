"""Forks, limits and Numba's settings. What could crash or hang runs in a process of its own."""

import os
import shutil
import subprocess
import sys
import threading
import warnings
from collections import Counter
from pathlib import Path
from pkgutil import iter_modules
from textwrap import dedent

import pytest
from threadpoolctl import ThreadpoolController

import skrank
from skrank._backend import blas, blocks, kernels, memory, threads

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs fork and resource limits")


def run(program, folder=None, **environment):
    done = subprocess.run(
        [sys.executable, "-c", dedent(program)],
        env=os.environ | environment,
        cwd=folder or Path(skrank.__file__).parents[1],
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_malformed_sparse_matrices_leave_the_interpreter_alive():
    program = """
        import scipy.sparse, skrank
        faults = ([1, 2], [0, 1, 2]), ([0, -9**9], [0, 1, 2]), ([0, 1], [0, 9**9, 2])
        for kind in (scipy.sparse.csr_array, scipy.sparse.csc_array):
            for indices, indptr in faults:
                for model in (skrank.TraceNormMatrixCompletion(), skrank.HuberMatrixSensing()):
                    try:
                        model.fit(kind(([1.0, 2.0], indices, indptr), (2, 2)), [1, 2])
                    except ValueError as error:
                        print(error)
    """
    assert run(program).count("malformed sparse matrix") == 12


@on_linux
def test_children_forked_while_another_thread_works_do_not_hang():
    program = """
        import os, signal, threading, numpy as np, skrank
        from threadpoolctl import threadpool_info, threadpool_limits
        with threadpool_limits(2, "blas"):
            X = np.outer(np.arange(9.0), [1, 2, 3])
            model = skrank.TraceNormMatrixCompletion(alpha=1.0).fit(X)
        X[::2, 1] = np.nan
        wanted, stop = model.transform(X), threading.Event()
        limits = lambda: [library["num_threads"] for library in threadpool_info()]
        before = limits()

        def serve():
            while not stop.is_set():
                model.transform(X)

        threading.Thread(target=serve).start()
        codes = set()
        for _ in range(40):
            if not (child := os.fork()):
                signal.alarm(20)
                os._exit(0 if (model.transform(X) == wanted).all() and limits() == before else 1)
            codes.add(os.waitpid(child, 0)[1])
        stop.set()
        print(codes)
    """
    assert run(program, OPENBLAS_NUM_THREADS="2") == "{0}"


@on_linux
def test_a_fit_beyond_the_address_space_is_refused_with_a_remedy():
    program = """
        import resource, numpy as np, psutil, scipy.sparse, skrank
        table = np.random.default_rng(0).random((10**6, 10))
        wide = scipy.sparse.coo_array(([1.0, 2.0], ([0, 1], [0, 1])), (2, 10**7))
        skrank.TraceNormMatrixCompletion().fit(table[:200])
        room = psutil.Process().memory_info().vms + 10**8
        resource.setrlimit(resource.RLIMIT_AS, (room, room))
        for model, X in [
            (skrank.TraceNormMatrixCompletion(), wide),
            (skrank.TraceNormMatrixCompletion(), table),
            (skrank.RobustPCA(), table),
            (skrank.HuberMatrixSensing(), wide),
        ]:
            try:
                model.fit(X, [1.0, 2.0])
            except MemoryError as error:
                print(error)
    """
    messages = run(program).splitlines()
    assert len(messages) == 4
    assert all("this process may use" in message and ". " in message for message in messages)


@on_linux
def test_no_room_for_the_libraries_is_no_crash():
    program = """
        import resource, numpy as np, psutil, skrank
        table = np.random.default_rng(0).random((300, 200))
        model = skrank.RobustPCA(alpha=20.0, sparse_alpha=1.0, n_jobs=64)
        skrank._backend.threads.WORK_PER_THREAD = 1
        used = psutil.Process().memory_info().vms
        for megabytes in range(20, 1000, 20):
            resource.setrlimit(resource.RLIMIT_AS, (used + megabytes * 10**6, -1))
            try:
                print(model.fit(table).converged_)
                break
            except MemoryError as error:
                print(error)
    """
    *refusals, converged = run(program).splitlines()
    assert refusals and all("this process may use" in message for message in refusals)
    assert converged == "True"


@pytest.mark.parametrize(
    ("groups", "files", "limit"),
    [
        ("0::/", {"memory.max": "5\n"}, 5),
        ("0::/a/b", {"a/b/memory.max": "max\n", "a/memory.max": "7\n"}, 7),
        ("4:memory:/job\n3:cpu:/\n0::/", {"memory/job/memory.limit_in_bytes": "3\n"}, 3),
        ("4:memory:/docker/abc", {"memory/memory.limit_in_bytes": "9\n"}, 9),
        ("0::/", {}, float("inf")),
    ],
)
def test_limits_of_control_groups(tmp_path, groups, files, limit):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert memory.cgroup_limit(tmp_path) == limit


def test_a_system_without_control_groups_has_no_such_limit(tmp_path):
    assert memory.cgroup_limit(tmp_path) == float("inf")


def test_a_limit_that_is_kept_for_each_thread_reaches_the_pool(monkeypatch):
    """scikit-learn's OpenMP library stands in for a BLAS that is built on it."""
    openmp = ThreadpoolController().select(user_api="openmp")
    if not openmp.lib_controllers or sys.platform == "win32":
        pytest.skip("No library here keeps a limit for each thread.")
    original, both = blas._libraries, threading.Barrier(2)
    monkeypatch.setattr(
        blas, "_libraries", lambda per_thread: openmp if per_thread else original(False)
    )

    def limit(_):
        both.wait(60)
        return openmp.info()[0]["num_threads"]

    with openmp.limit(limits=3):
        with threads.use_threads(2):
            assert threads.map_blocks(limit, range(2)) == [1, 1]
        assert openmp.info()[0]["num_threads"] == 3


def test_kernels_have_distinct_names():
    assert kernels.sample.__name__ == "sample"  # loads every file
    files = [file.name for file in iter_modules(kernels.__path__)]
    names = Counter(files)
    for module in (getattr(kernels, file) for file in files):
        own = (
            n for n, v in vars(module).items() if getattr(v, "__module__", "") == module.__name__
        )
        names.update(name for name in own if not name.startswith("_"))
    assert [name for name, count in names.items() if count > 1] == []


@pytest.fixture
def backend_copy(tmp_path):
    """A copy of the backend, with one more kernel that uses vector instructions."""
    source, copy = Path(skrank.__file__).parent / "_backend", tmp_path / "skrank" / "_backend"
    shutil.copytree(source, copy, ignore=shutil.ignore_patterns("__pycache__"))
    (copy.parent / "__init__.py").touch()
    added = """
        import numpy as np
        from .compiling import kernel
        from .simd import add_row

        @kernel
        def doubled(rows):
            out = np.zeros(rows.shape)
            add_row(out, 0, 2.0, rows, 0)
            return out[0, 0]
    """
    (copy / "kernels" / "added.py").write_text(dedent(added))
    return tmp_path


CALL = """
import numpy as np
from skrank._backend import kernels
print(kernels.doubled(np.full((1, 16), 3.0)), len(kernels.doubled.stats.cache_hits))
"""


def test_the_cache_is_used_until_it_is_damaged_or_the_vector_code_changes(backend_copy):
    assert run(CALL, backend_copy, NUMBA_DISABLE_JIT="1") == "6.0 0"
    for pattern, kept in (("*.nbi", 0), ("*.nbc", 100)):
        (file,) = backend_copy.rglob(pattern)
        file.write_bytes(file.read_bytes()[:kept])
        assert run(CALL, backend_copy) == "6.0 0"
    assert run(CALL, backend_copy) == "6.0 1"
    simd = backend_copy / "skrank/_backend/kernels/simd.py"
    simd.write_text(simd.read_text().replace("builder.fmul(", "builder.fadd( "))
    assert run(CALL, backend_copy) == "5.0 0"


@on_linux
def test_a_cache_that_cannot_be_written_is_done_without(backend_copy):
    full_disk = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))"
    assert run(full_disk + CALL, backend_copy, PYTHONDONTWRITEBYTECODE="1") == "6.0 0"
    assert not list(backend_copy.rglob("*.nbc"))


@on_linux
@pytest.mark.parametrize("module", ["numba.core.types", "numba.np.arrayobj"])
def test_ctrl_c_while_numba_loads_leaves_it_working(backend_copy, module):
    """The first module comes with Numba's import, and the second with its first compilation."""
    interrupted = f"""
        import signal, sys, threading

        class StopButton:
            def find_spec(self, name, *_):
                if name == {module!r}:
                    sys.meta_path.remove(self)
                    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

        signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.meta_path.insert(0, StopButton())
        try:
            {"; ".join(CALL.strip().splitlines())}
        except KeyboardInterrupt:
            print("stopped", threading.active_count())
    """
    assert run(dedent(interrupted) + CALL, backend_copy) == "stopped 1\n6.0 0"


def test_dask_fits_that_overlap_on_threads_leave_the_warnings_as_they_were():
    before, first, second = list(warnings.filters), blocks._quiet(), blocks._quiet()
    first.__enter__(), second.__enter__()
    first.__exit__(None, None, None)
    assert len(warnings.filters) == len(before) + 1
    second.__exit__(None, None, None)
    assert warnings.filters == before
