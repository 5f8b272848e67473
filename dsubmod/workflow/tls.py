"""TLS settings under which one broken connection does not take the others with it.

With a recent OpenSSL, Python leaves a broken pipe in the thread's queue of errors, and then blames
it on the next socket that is read (python/cpython#148594). Dask reads all of them in one thread.
"""

import ssl
from contextlib import suppress
from typing import Any

from distributed import Security


class _TidySocket(ssl.SSLSocket):
    def close(self) -> None:
        with suppress(ssl.SSLError):  # Python empties the queue when it refuses a list of ciphers
            ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).set_ciphers("none")
        super().close()


def _tidy(arguments: dict[str, Any]) -> dict[str, Any]:
    if arguments["ssl_context"] is not None:
        arguments["ssl_context"].sslsocket_class = _TidySocket
    return arguments


class TidySecurity(Security):
    def get_connection_args(self, role: str) -> dict[str, Any]:
        return _tidy(super().get_connection_args(role))

    def get_listen_args(self, role: str) -> dict[str, Any]:
        return _tidy(super().get_listen_args(role))
