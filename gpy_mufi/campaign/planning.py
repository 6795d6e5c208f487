"""A campaign's way to torch: its models, its prices and its next run, each for a snapshot of the ledger."""

import contextlib
import threading
from collections.abc import Iterator

import torch

from gpy_mufi.acquisition.cost import Cost
from gpy_mufi.campaign.fits import Fits
from gpy_mufi.campaign.journal import Event
from gpy_mufi.campaign.ledger import CUSTOM_COST, Ledger
from gpy_mufi.campaign.memory import Memory
from gpy_mufi.campaign.planner import Planner
from gpy_mufi.campaign.pricing import Pricing
from gpy_mufi.models.domain import Domain
from gpy_mufi.spaces.design_space import DesignSpace

_SMALL = 500  # runs. Smaller matrices are fastest on one thread, which also leaves the cores to the solver


class Planning:
    """Lasts as long as its campaign, and remembers the latest fits.

    Attributes:
        spare_threads: How many the algebra may take among many runs.
    """

    def __init__(self, space: DesignSpace, cost_function: Cost) -> None:
        self.search = Domain(space)
        self.spare_threads = 1
        self._cost_function, self._memory, self._mutex = cost_function, Memory(), threading.RLock()

    @contextlib.contextmanager
    def on(self, ledger: Ledger) -> Iterator[Planner]:
        """The planner of a snapshot, with its `fits` and `pricing`."""
        with self._mutex:
            before = torch.get_num_threads()
            torch.set_num_threads(1 if len(ledger.runs) < _SMALL else max(1, min(before, self.spare_threads)))
            try:
                pricing = Pricing(ledger, self.search, self._cost_function, self._memory)
                yield Planner(ledger, pricing, Fits(ledger, self._memory))
            finally:
                torch.set_num_threads(before)

    def next_event(self, ledger: Ledger) -> Event:
        if ledger.settings["cost"] == CUSTOM_COST and self._cost_function is None:
            raise ValueError("This campaign's cost is a function, which a journal cannot hold. Pass it to open.")
        with self.on(ledger) as planner:
            return planner.next_event()

    def should_wait(self, ledger: Ledger) -> bool:
        with self.on(ledger) as planner:
            return planner.should_wait()
