"""Services whose work is done on a worker thread while the node's callbacks go on."""

import queue
from collections.abc import Callable
from typing import Any

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.node import Node
from rclpy.task import Future

from simsync_ros.errors import InputError
from simsync_ros.nodes.common.worker import Worker

_MOST_WAITING = 8


class SlowServices:
    """Each answers with `success` and `message`, when its work is done."""

    def __init__(self, node: Node, worker: Worker) -> None:
        self._node, self._worker = node, worker
        self._group = ReentrantCallbackGroup()
        self._waiting = 0
        self._answers: queue.SimpleQueue[tuple[Future, bool, str]] = queue.SimpleQueue()
        self._answered = node.create_guard_condition(self._hand_over, self._group)

    def add(self, kind: Any, name: str, work: Callable[[Any], str]) -> None:
        """Offer a service. `work` returns the message, or raises InputError or OSError."""

        async def serve(request: Any, response: Any) -> Any:
            if self._waiting >= _MOST_WAITING:
                response.message = f"{self._waiting} requests are still waiting; try again later"
                return response
            self._waiting += 1
            answer: Any = Future(executor=self._node.executor)
            self._worker.submit(self._do, work, request, answer)
            response.success, response.message = await answer
            self._waiting -= 1
            if response.success:
                self._node.get_logger().info(response.message)
            else:
                self._node.get_logger().warning(f"{name} failed: {response.message}")
            return response

        self._node.create_service(kind, name, serve, callback_group=self._group)

    def _do(self, work: Callable[[Any], str], request: Any, answer: Future) -> None:
        try:
            self._answers.put((answer, True, work(request)))
        except (InputError, OSError) as error:
            self._answers.put((answer, False, str(error)))
        self._answered.trigger()

    def _hand_over(self) -> None:
        """Futures are completed on the executor's thread, the only one that they are safe on."""
        while not self._answers.empty():
            answer, success, message = self._answers.get()
            answer.set_result((success, message))
