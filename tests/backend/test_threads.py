import multiprocessing
import os
import threading
import weakref
from functools import partial

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import gpudeconv as gd
from gpudeconv.backend import get_backend, limits, threads


@pytest.fixture(autouse=True)
def _default_threads(monkeypatch):
    monkeypatch.delenv("GPUDECONV_THREADS", raising=False)
    yield
    gd.set_threads(None)


def tree(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return root


@pytest.mark.parametrize(
    ("files", "quota"),
    [
        ({}, None),
        ({"proc/self/cgroup": "0::/\n", "sys/fs/cgroup/cpu.max": "max 100000\n"}, None),
        ({"proc/self/cgroup": "0::/\n", "sys/fs/cgroup/cpu.max": "250000 100000\n"}, 2.5),
        (
            {
                "proc/self/cgroup": "0::/job/step\n",
                "sys/fs/cgroup/job/step/cpu.max": "800000 100000",
                "sys/fs/cgroup/job/cpu.max": "300000 100000",
            },
            3,
        ),
        (
            {
                "proc/self/cgroup": "4:memory:/x\n3:cpu,cpuacct:/docker/abc\n",
                "sys/fs/cgroup/cpu/cpu.cfs_quota_us": "50000",
                "sys/fs/cgroup/cpu/cpu.cfs_period_us": "100000",
            },
            0.5,
        ),
    ],
)
def test_a_containers_quota(tmp_path, files, quota):
    assert limits.cpu_quota(tree(tmp_path, files)) == quota


def test_the_order_of_precedence(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 3, 4, 5, 9}, raising=False)
    monkeypatch.setattr(threads, "_quota", lambda: None)
    assert gd.get_threads() == 5
    monkeypatch.setattr(threads, "_quota", lambda: 2.5)
    assert gd.get_threads() == 3
    monkeypatch.setenv("GPUDECONV_THREADS", "7")
    assert gd.get_threads() == 7
    gd.set_threads(1)
    assert gd.get_threads() == 1


def test_bad_counts(monkeypatch):
    with pytest.raises(gd.Error, match="at least 1"):
        gd.set_threads(0)
    monkeypatch.setenv("GPUDECONV_THREADS", "many")
    with pytest.raises(gd.Error, match="GPUDECONV_THREADS"):
        gd.get_threads()


def covered_by_three_threads():
    gd.set_threads(3)
    everyone, items = threading.Barrier(3, timeout=30), []
    threads.split(
        lambda start, stop: (everyone.wait(), items.extend(range(start, stop))), 50, 10**9
    )
    return sorted(items) == list(range(50))


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_work_is_shared_also_after_a_fork():
    assert covered_by_three_threads()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply(covered_by_three_threads)


def test_items_side_by_side_keep_their_order_and_are_not_split_further():
    gd.set_threads(2)
    both = threading.Barrier(2, timeout=30)

    def work(item):
        both.wait()
        return item, threads.worth_splitting(10**9)

    assert threads.side_by_side(work, "abcd") == [(item, False) for item in "abcd"]
    assert threads.worth_splitting(10**9)


def test_an_item_that_is_left_over_is_split():
    gd.set_threads(2)
    splits = threads.side_by_side(lambda _: threads.worth_splitting(10**9), "abc")
    assert splits == [False, False, True]


def test_a_helpers_error_reaches_the_caller_and_the_helper_serves_on():
    gd.set_threads(3)
    everyone, caller = threading.Barrier(3, timeout=30), threading.current_thread()

    def work(start, stop):
        everyone.wait()
        if threading.current_thread() is not caller:
            raise MemoryError("in a helper")

    with pytest.raises(MemoryError, match="in a helper"):
        threads.split(work, 3, 10**9)
    assert covered_by_three_threads()


def test_a_helper_that_comes_too_late_keeps_no_array_alive():
    gd.set_threads(2)
    free, volume = threading.Event(), np.zeros(8)
    threads._pool(os.getpid(), 1).put(threads._Offer(partial(free.wait, 30)))
    try:
        threads.split(partial(lambda out, start, stop: out[start:stop].fill(1), volume), 8, 10**9)
        assert volume.all()
        left = weakref.ref(volume)
        del volume
        assert left() is None
    finally:
        free.set()


@pytest.mark.parametrize("shape", [(), (1, 7, 1, 1), (2, 7, 200, 200)])
def test_arithmetic_in_place_is_shared_among_threads(rng, shape):
    total, term = rng.random((2, 7, 200, 201))[..., 1:], rng.random(shape)
    expected = total + term
    with threads.limited_to(3):
        get_backend("cpu").enqueue(np.add, total, term, total)
    np.testing.assert_array_equal(total, expected)


def test_blas_gets_its_threads_back_when_the_last_of_two_callers_leaves():
    def count():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        first, second = threads.without_blas_threads(), threads.without_blas_threads()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert count() == {1}
        second.__exit__(None, None, None)
        assert count() == {2}
