"""Calls between the main process and a worker, both ways, over a socket pair that only they hold."""

import asyncio
import itertools
import logging
import pickle
import socket
from typing import Any

from edge.errors import RefusalError

log = logging.getLogger(__name__)

_SIZE_BYTES = 8


class Channel:
    def __init__(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, target: object
    ) -> None:
        self.target = target
        """Whose async methods the other side may call."""
        self._reader = reader
        self._writer = writer
        self._numbers = itertools.count()
        self._pending: dict[int, asyncio.Future[Any]] = {}
        self._answering: set[asyncio.Task[None]] = set()

    @staticmethod
    async def over(connection: socket.socket, target: object) -> "Channel":
        return Channel(*await asyncio.open_connection(sock=connection), target)

    async def call(self, method: str, *arguments: object) -> Any:
        number = next(self._numbers)
        answer = self._pending[number] = asyncio.get_running_loop().create_future()
        try:
            self.notify(method, *arguments, number=number)
            await self._writer.drain()
            return await answer
        finally:
            del self._pending[number]

    def notify(self, method: str, *arguments: object, number: int = -1) -> None:
        self._send(number, method, arguments)

    async def run(self) -> None:
        """Returns when the other side has gone."""
        try:
            while True:
                size = int.from_bytes(await self._reader.readexactly(_SIZE_BYTES))
                number, method, content = pickle.loads(await self._reader.readexactly(size))
                if method:
                    self._answering.add(
                        task := asyncio.create_task(self._answer(number, method, content))
                    )
                    task.add_done_callback(self._answering.discard)
                else:
                    self._settle(number, content)
        except (asyncio.IncompleteReadError, ConnectionError):
            pass
        finally:
            self._writer.close()
            for number in self._pending:
                self._settle(number, ConnectionResetError())

    def _settle(self, number: int, outcome: object) -> None:
        answer = self._pending.get(number)
        if answer and not answer.done():
            answer.set_exception(outcome) if isinstance(outcome, Exception) else answer.set_result(
                outcome
            )

    async def _answer(self, number: int, method: str, arguments: tuple[object, ...]) -> None:
        try:
            outcome = await getattr(self.target, method)(*arguments)
        except RefusalError as refusal:
            outcome = refusal
        except Exception:
            log.exception("%s failed between workers", method)
            outcome = RefusalError(500, "Flag Edge met a fault of its own; its log has the details")
        self._send(number, "", outcome)

    def _send(self, number: int, method: str, content: object) -> None:
        if not self._writer.is_closing():
            message = pickle.dumps((number, method, content))
            self._writer.writelines((len(message).to_bytes(_SIZE_BYTES), message))
