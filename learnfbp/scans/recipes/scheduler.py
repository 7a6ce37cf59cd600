"""Reach a Dask scheduler. It runs any code that it is sent, so a connection that leaves the machine needs TLS."""

import ipaddress
import json
import os
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from learnfbp.system.checks import InputError

_CONNECT_SECONDS = 10
_ANSWER_SECONDS = 60
_PRIVATE_SCHEMES = ("tls", "wss", "inproc")  # Two with TLS, and one that stays in the process.
_ALLOW_PLAIN = "LEARNFBP_PLAIN_CLUSTER"
_EXAMPLE = "--cluster takes a scheduler file, or the address of a running scheduler, such as tls://node1:8786."


def _first_line(error: BaseException) -> str:
    return str(error).splitlines()[0] if str(error) else type(error).__name__


def _address_in(file: Path) -> str:
    try:
        return str(json.loads(file.read_bytes())["address"])
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"No scheduler's address can be read from {file}. {_EXAMPLE}") from None


def _is_this_machine(host: str) -> bool:
    """No name is looked up, so `localhost` is the only name that counts."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def _check_private(address: str) -> None:
    from distributed.comm.addressing import parse_address, parse_host_port

    scheme, place = parse_address(address)
    if scheme in _PRIVATE_SCHEMES or os.environ.get(_ALLOW_PLAIN) == "1":
        return
    try:
        host, _ = parse_host_port(place)
    except ValueError:
        raise InputError(f"{address!r} is neither a file nor a host with a port. {_EXAMPLE}") from None
    if not _is_this_machine(host):
        raise InputError(
            f"{address} has no TLS, so anybody who reaches that scheduler can run code on it. Start it with TLS, as "
            f"docs/workers.md shows, or on 127.0.0.1. On a network that only you can reach, set {_ALLOW_PLAIN}=1."
        )


@contextmanager
def connected(address: str) -> Iterator[Any]:
    """Yield a client of the scheduler at an address, or in a scheduler file. It listens on no port."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--cluster needs Dask. Install it with: pip install 'learnfbp[cluster]'") from None
    address = _address_in(Path(address)) if Path(address).is_file() else address
    if not address.strip():
        raise InputError(_EXAMPLE)
    _check_private(address)
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False, direct_to_workers=False)
    except (OSError, ValueError, TypeError, RuntimeError, ImportError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({_first_line(error)}). "
            "Check that it runs, the address, and any TLS settings."
        ) from None
    try:
        yield client
    finally:
        with suppress(OSError, CancelledError):  # Closing fails if the scheduler is gone.
            client.close()


class WorkerAddresses(NamedTuple):
    """The addresses of the workers that take tasks, and of the others.

    Dask pauses a worker that is short of memory. A worker that starts or closes is among `paused` for a moment.
    """

    ready: set[str]
    paused: set[str]


class Scheduler:
    """A Dask client whose calls time out. A failed scheduler raises an `InputError`, never a disk's `OSError`."""

    def __init__(self, client: Any) -> None:
        self._client, self._remote = client, client.scheduler
        self.address: str = client.scheduler.address

    def _gone(self, cause: str) -> InputError:
        return InputError(
            f"The scheduler at {self.address} no longer answers ({cause}). "
            "Start it again, and the same command goes on from here."
        )

    @contextmanager
    def _asking(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            # A client that has lost its scheduler closes itself, and then raises errors of many classes.
            if isinstance(error, (OSError, CancelledError)) or self._client.status != "running":
                raise self._gone(_first_line(error)) from None
            raise

    def _ask(self, question: Any, **arguments: Any) -> Any:
        return self._client.sync(question, callback_timeout=_ANSWER_SECONDS, **arguments)

    def workers(self) -> WorkerAddresses:
        """Return the workers that are there now."""
        with self._asking():
            everyone, ready = set(self._ask(self._remote.ncores)), set(self._ask(self._remote.ncores_running))
        return WorkerAddresses(ready, everyone - ready)

    def submit(self, worker: str, *call: Any) -> Any:
        """Return the future of a call on that worker. If the worker dies, the call goes to another."""
        with self._asking():
            return self._client.submit(*call, workers=[worker], allow_other_workers=True, pure=False)

    def is_executing(self, futures: list[Any]) -> bool:
        """Tell whether a worker is in the middle of one of these calls. A worker that does not answer may be."""
        try:
            return bool(futures and self._ask(self._remote.call_stack, keys=[future.key for future in futures]))
        except (OSError, KeyError):  # The KeyError is for a call that has not yet reached the scheduler.
            return True

    def result(self, future: Any) -> Any:
        """Return the value of a call that is done, or raise its error."""
        with self._asking():
            error = future.exception(_ANSWER_SECONDS) if future.status == "error" else None
            if error is None:
                return future.result(_ANSWER_SECONDS)
        raise error

    def try_on_all(self, function: Any) -> None:
        """Call a function on each worker, as far as the workers and the scheduler answer."""
        with suppress(InputError), self._asking():
            self._client.run(function, on_error="ignore", callback_timeout=_CONNECT_SECONDS)
