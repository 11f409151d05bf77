"""Calls between the main process and a worker, both ways, over a socket pair that only they hold.

A call names the method itself, as in `channel.call(Worker.update, name, document)`, so mypy checks
its arguments and its result. Only the method's name travels.
"""

import asyncio
import itertools
import logging
import pickle
from collections.abc import Awaitable, Callable
from typing import Any, Concatenate, Generic, NamedTuple, ParamSpec, TypeVar

from edge import memory
from edge.errors import INTERNAL_FAULT, RefusalError
from edge.tasks import start_task

log = logging.getLogger(__name__)

Remote = TypeVar("Remote")
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_SIZE_BYTES = 8


class _Call(NamedTuple):
    number: int
    method: str
    args: tuple[object, ...]
    kwargs: dict[str, object]


class _Answer(NamedTuple):
    number: int
    outcome: object
    """The result, or the exception to raise."""


class Channel(Generic[Remote]):
    """One end of the connection. `Remote` is the type of the object at the other end."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader = reader
        self._writer = writer
        self._numbers = itertools.count()
        self._awaited_answers: dict[int, asyncio.Future[Any]] = {}
        self._answering: set[asyncio.Task[None]] = set()

    async def call(
        self,
        method: Callable[Concatenate[Remote, Arguments], Awaitable[Result]],
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> Result:
        """Raises ConnectionError if the other end has gone."""
        if self._writer.is_closing():
            raise ConnectionResetError

        number = next(self._numbers)
        answer: asyncio.Future[Result] = asyncio.get_running_loop().create_future()
        self._awaited_answers[number] = answer
        try:
            self._send(_Call(number, method.__name__, args=args, kwargs=kwargs))
            return await answer
        finally:
            del self._awaited_answers[number]

    async def serve(self, local: object) -> None:
        """Runs the other end's calls on `local`, and takes in answers, until that end has gone."""
        try:
            while True:
                message = await self._receive()
                if isinstance(message, _Answer):
                    self._deliver(message)
                else:
                    start_task(self._answer(local, message), kept_in=self._answering)
        except (asyncio.IncompleteReadError, ConnectionError):
            pass
        finally:
            self._writer.close()
            for number in self._awaited_answers:
                self._deliver(_Answer(number, ConnectionResetError()))

    def _deliver(self, answer: _Answer) -> None:
        awaited = self._awaited_answers.get(answer.number)
        if awaited is None or awaited.done():
            return
        if isinstance(answer.outcome, Exception):
            awaited.set_exception(answer.outcome)
        else:
            awaited.set_result(answer.outcome)

    async def _answer(self, local: object, call: _Call) -> None:
        try:
            outcome = await getattr(local, call.method)(*call.args, **call.kwargs)
        except RefusalError as refusal:
            outcome = refusal
        except MemoryError:
            outcome = RefusalError(503, f"the work was not done, as {memory.describe_shortage()}")
            log.warning("%s", outcome)
        except Exception:
            log.exception("%s failed between workers", call.method)
            outcome = RefusalError(500, INTERNAL_FAULT)
        self._send(_Answer(call.number, outcome))

    def _send(self, message: _Call | _Answer) -> None:
        if not self._writer.is_closing():
            data = pickle.dumps(message)
            self._writer.writelines((len(data).to_bytes(_SIZE_BYTES), data))

    async def _receive(self) -> _Call | _Answer:
        size = int.from_bytes(await self._reader.readexactly(_SIZE_BYTES))
        message: _Call | _Answer = pickle.loads(await self._reader.readexactly(size))
        return message
