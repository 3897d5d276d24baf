"""Clients of a sparsestream server. They take and return NumPy arrays.

The names in `__all__` are public. Every module that starts with an underscore is private.
"""

from typing import TYPE_CHECKING

from sparsestream._lazy import lazy_exports

if TYPE_CHECKING:
    from sparsestream import Estimate, SparseStreamError
    from sparsestream_clients._async_client import AsyncClient, AsyncSession
    from sparsestream_clients._client import Client, Session
else:
    __getattr__ = lazy_exports(
        __name__,
        AsyncClient="._async_client",
        AsyncSession="._async_client",
        Client="._client",
        Session="._client",
        Estimate="sparsestream",
        SparseStreamError="sparsestream",
    )

__all__ = ["AsyncClient", "AsyncSession", "Client", "Estimate", "Session", "SparseStreamError"]
