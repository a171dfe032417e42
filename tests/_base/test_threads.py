import threading
from concurrent.futures import ThreadPoolExecutor

from threadpoolctl import threadpool_info, threadpool_limits

import evdesign as ev
from evdesign._base.threads import single_threaded_blas


def counts():
    return [library["num_threads"] for library in threadpool_info()]


def test_a_design_on_threads_restores_the_count():
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(3) as pool:
        before = counts()
        ev.design(ev.generators.sensor(400), ev.targets.heat(1), "cev", 2, executor=pool)
        assert counts() == before


def test_the_count_is_restored_when_another_thread_leaves_last():
    entered, may_leave = threading.Event(), threading.Event()

    def linger():
        with single_threaded_blas():
            entered.set()
            may_leave.wait(30)

    with threadpool_limits(2, "blas"):
        before, other = counts(), threading.Thread(target=linger)
        with single_threaded_blas():
            other.start()
            entered.wait(30)
            assert set(counts()) == {1}
        may_leave.set()
        other.join()
        assert counts() == before
