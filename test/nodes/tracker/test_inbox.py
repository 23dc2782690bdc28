"""Images that wait for the first keyframe's depths."""

from sensor_msgs.msg import Image

from simsync_ros.nodes.common.conversions import header
from simsync_ros.nodes.tracker.sensors.inbox import MOST_HELD, Inbox


def feed(inbox, count):
    for _ in range(count):
        inbox.add_image(Image(header=header((1 + inbox.received) * 10**9, "camera")))


def drained(inbox):
    return [arrival.image.header.stamp.sec for arrival in iter(inbox.take, None)]


def held():
    inbox = Inbox(3, None, lambda _: False)
    inbox.hold()
    return inbox


def test_held_images_all_come_out_in_order_after_the_release():
    feed(inbox := held(), 20)
    assert inbox.take() is None
    inbox.release()
    feed(inbox, 4)
    assert inbox.is_behind
    assert drained(inbox) == list(range(1, 25))
    assert not inbox.is_behind and not inbox.dropped


def test_a_network_that_takes_too_long_is_not_waited_for():
    feed(inbox := held(), MOST_HELD)
    assert drained(inbox) == list(range(1, MOST_HELD + 1))


def test_a_tracker_that_cannot_catch_up_is_left_with_the_newest_images():
    feed(inbox := held(), 20)
    inbox.release()
    feed(inbox, 180)
    assert drained(inbox) == [198, 199, 200]
    assert inbox.dropped == 197
