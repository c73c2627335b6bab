"""With this folder on PYTHONPATH, any use of the network fails."""

import sys


def _refuse(event: str, arguments: tuple) -> None:
    if event in ("socket.connect", "socket.getaddrinfo", "socket.gethostbyname"):
        raise RuntimeError(f"The network was used: {event}{arguments}")


sys.addaudithook(_refuse)
