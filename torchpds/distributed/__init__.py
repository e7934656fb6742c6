"""Algorithm 1 with its nodes in separate processes, on torch.distributed."""

from .layer import DistributedPDS
from .network import Network
from .solver import solve
from .wire import CommunicationError

__all__ = ["CommunicationError", "DistributedPDS", "Network", "solve"]
