import pytest

from simsync_ros.nodes.mapper.fleet.fair_queue import FairQueue


class Thread:
    """Jobs that take no time but move the clock."""

    def __init__(self):
        self.now, self.done = 0.0, []
        self.turns = FairQueue(lambda: self.now)

    def add(self, robot, seconds, again=False):
        def job():
            self.now += seconds
            self.done.append((robot, seconds))
            if again:
                self.add(robot, seconds, again)

        self.turns.add(robot, job)

    def run(self, until):
        while self.now < until:
            self.turns.run_next()


def test_robots_that_always_have_work_get_equal_time_whatever_they_send():
    thread = Thread()
    for _ in range(1000):
        thread.add("flood", 0.1)
    thread.add("heavy", 1.0, again=True)
    thread.add("light", 0.01, again=True)
    thread.run(until=60)
    for robot in ("flood", "heavy", "light"):
        assert thread.turns.seconds(robot) == pytest.approx(20, abs=1.1)


def test_a_newcomer_is_served_next_and_has_saved_up_nothing():
    thread = Thread()
    thread.add("old", 0.1, again=True)
    thread.run(until=100)
    thread.done.clear()
    thread.add("new", 0.1, again=True)
    thread.run(until=110)
    assert thread.done[0][0] == "new"
    assert thread.turns.seconds("new") == pytest.approx(5, abs=0.2)


def test_catching_up_runs_what_waited_in_order_and_ends_under_a_flood():
    thread = Thread()
    thread.add("flood", 1, again=True)
    for seconds in (3, 1, 2):
        thread.add("other", seconds)
    thread.turns.run_waiting()
    assert thread.done == [("flood", 1), ("other", 3), ("other", 1), ("other", 2)]
