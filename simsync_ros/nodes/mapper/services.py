"""Services whose work is done on a worker thread while the node's callbacks go on."""

import queue
from collections.abc import Callable
from concurrent import futures
from functools import partial
from typing import Any

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.node import Node
from rclpy.task import Future

from simsync_ros.errors import InputError
from simsync_ros.nodes.common.worker import Worker

Answer = str | futures.Future[str]
_MOST_WAITING = 8


class SlowServices:
    """Each answers with `success` and `message`, when its work is done."""

    def __init__(self, node: Node, worker: Worker) -> None:
        self._node, self._worker = node, worker
        self._group = ReentrantCallbackGroup()
        self._waiting = 0
        self._answers: queue.SimpleQueue[tuple[Future, bool, str]] = queue.SimpleQueue()
        self._answered = node.create_guard_condition(self._hand_over, self._group)

    def add(self, kind: Any, name: str, work: Callable[[Any], Answer]) -> None:
        """Offer a service. `work` gives the message, or raises InputError or OSError."""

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

    def _do(self, work: Callable[[Any], Answer], request: Any, answer: Future) -> None:
        try:
            if isinstance(outcome := work(request), futures.Future):
                return outcome.add_done_callback(partial(self._submit_late, answer))
            self._answers.put((answer, True, outcome))
        except (InputError, OSError) as error:
            self._answers.put((answer, False, str(error)))
        except futures.CancelledError:
            self._answers.put((answer, False, "the map was closed before the work was done"))
        self._answered.trigger()

    def _submit_late(self, answer: Future, done: futures.Future[str]) -> None:
        self._worker.submit(self._do, futures.Future.result, done, answer)

    def _hand_over(self) -> None:
        """Futures are completed on the executor's thread, the only one that they are safe on."""
        while not self._answers.empty():
            answer, success, message = self._answers.get()
            answer.set_result((success, message))
