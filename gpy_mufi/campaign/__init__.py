"""Campaigns: ask and tell, the budget, and the journal.

A campaign's state is a `Ledger`, which a `Store` rebuilds from the events in the `Journal`. A `Planner` chooses the
next run from a snapshot of the ledger, a `Recorder` turns runs and results into events, and a `Runner` keeps workers
busy. Opening a campaign, listing its runs and recording results do not import torch.
"""

from gpy_mufi.campaign.campaign import Campaign
from gpy_mufi.campaign.ledger import Run
from gpy_mufi.campaign.status import Status
from gpy_mufi.simulators import Command, SimulatorError
from gpy_mufi.simulators.cluster import start_cluster

__all__ = ["Campaign", "Command", "Run", "SimulatorError", "Status", "start_cluster"]
