"""Routes connections through services, across autonomous systems that share only matrices."""

from dataplane.planning.services.catalogue import Catalogue, Request, sample
from dataplane.planning.services.routing import Route, ServiceRouting

__all__ = ["Catalogue", "Request", "Route", "ServiceRouting", "sample"]
