"""The undelivered batches of one kind of usage, and which of them goes next. It does no I/O."""

from collections import deque
from dataclasses import dataclass

from edge.vendors.base import UsageBatch

# With Unleash's interval this is an hour, beyond which counts are not summed anyway.
MAX_ROUNDS_HELD_BACK = 60


@dataclass(eq=False, slots=True)
class Delivery:
    """A batch, and how the attempts to post it have gone."""

    batch: UsageBatch
    made_in_round: int
    tried_in_round: int = 0
    """0 if it was never tried."""
    successes_at_last_failure: int | None = None
    """How many other batches had been delivered when this one last failed."""
    failures_while_others_succeeded: int = 0


class Backlog:
    """Holds each delivery from when it leaves the queue until it is sent or dropped."""

    def __init__(self) -> None:
        self.deliveries: set[Delivery] = set()
        self.in_flight: set[Delivery] = set()
        self.failures_this_round = 0
        self._round = 0
        self._due: deque[Delivery] = deque()
        self._rounds_to_hold_back = 1
        self._held_back_until_round = 0

    def wants_new_batches(self, round_number: int) -> bool:
        """While posts fail, new usage is better off in the queue, where it is summed.

        But the fault may lie in the waiting batches, and only a new one can show that. So new ones
        are still made, after 1, 2, 4 and more rounds.
        """
        if not self.deliveries:
            self.stop_holding_back()
        return round_number >= self._held_back_until_round

    def stop_holding_back(self) -> None:
        self._rounds_to_hold_back = 1
        self._held_back_until_round = 0

    def add(self, batch: UsageBatch, round_number: int) -> None:
        self.deliveries.add(Delivery(batch, made_in_round=round_number))

    def hold_back(self, round_number: int) -> None:
        """New batches are being made in this round. The next wait, unless one succeeds."""
        self._held_back_until_round = round_number + self._rounds_to_hold_back
        self._rounds_to_hold_back = min(2 * self._rounds_to_hold_back, MAX_ROUNDS_HELD_BACK)

    def start_round(self, round_number: int) -> None:
        """Makes each waiting batch due once."""
        self._round = round_number
        self.failures_this_round = 0
        self._due = deque(sorted(self.waiting(), key=_place_in_line))

    def waiting(self) -> set[Delivery]:
        return self.deliveries - self.in_flight

    def in_flight_from_this_round(self) -> int:
        return sum(delivery.tried_in_round == self._round for delivery in self.in_flight)

    def pop_due(self) -> Delivery | None:
        if not self._due:
            return None
        return self._due.popleft()


def _place_in_line(delivery: Delivery) -> tuple[int, int, int]:
    """Batches take turns. Of the untried, the newest go first, and of those the largest."""
    return (delivery.tried_in_round, -delivery.made_in_round, -delivery.batch.units)
