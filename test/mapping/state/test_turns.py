import threading
from concurrent.futures import ThreadPoolExecutor

from simsync_ros.mapping.state import turns
from simsync_ros.mapping.state.turns import Turns, give_way


def test_the_second_thread_waits_for_the_first(monkeypatch):
    monkeypatch.setattr(turns, "_LONGEST_WAIT_S", 600.0)
    shared, events, begun = Turns(), [], threading.Event()
    with ThreadPoolExecutor(1, initializer=shared.come_second) as second:
        with shared.first():
            work = second.submit(lambda: (begun.set(), give_way(), events.append("second")))
            begun.wait()
            threading.Event().wait(0.05)
            events.append("first")
        work.result()
    assert events == ["first", "second"]


def test_it_gets_through_its_work_though_the_first_never_pauses(monkeypatch):
    monkeypatch.setattr(turns, "_LONGEST_WAIT_S", 0.05)
    shared = Turns()
    with ThreadPoolExecutor(1, initializer=shared.come_second) as second, shared.first():
        assert second.submit(lambda: len([give_way() for _ in range(20_000)])).result(60) == 20_000
