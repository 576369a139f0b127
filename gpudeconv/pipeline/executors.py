"""Where tiles are solved: on this machine's threads, or on a Dask cluster."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from itertools import islice
from typing import Any, NamedTuple, Protocol

from gpudeconv._errors import ArgumentError, DataWarning, warn
from gpudeconv.backend import get_backend, hide_broken_cupy, limits, threads
from gpudeconv.backend.cuda import probe
from gpudeconv.execution.request import SHARE_OF_FREE_MEMORY
from gpudeconv.execution.tiling import Tile
from gpudeconv.pipeline.settings import Settings

_SECONDS_TO_CONNECT, _SECONDS_FOR_A_WORKER = 20, 600


class Work(NamedTuple):
    solve: Callable[[], Tile]
    store: Callable[[Tile], None]


class Executor(Protocol):
    description: str
    device: str | None
    memory: int
    results_at_once: int  # 0: the caller's thread does the computing

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Run something that needs the device."""

    def run(self, works: Iterable[Work]) -> None: ...


@contextmanager
def executor_for(settings: Settings) -> Iterator[Executor]:
    if settings.scheduler is None:
        with threads.limited_to(settings.threads):
            yield Local(settings)
        return
    hide_broken_cupy()
    try:
        from distributed import Client
    except ImportError:
        raise ArgumentError(
            "--scheduler needs gpudeconv installed with its cluster extra."
        ) from None
    try:
        client = Client(settings.scheduler, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise ArgumentError(
            f"Cannot reach the scheduler at {settings.scheduler}: {error}"
        ) from None
    with client:
        yield Cluster(settings, client)


def describe_device(device: str | None) -> str:
    name = get_backend(device).name
    if name != "cpu":
        return f"{name} ({probe.describe(int(name[5:]))})"
    reason = "" if device else " (no usable GPU; `gpudeconv doctor` says why)"
    return f"cpu, {threads.get_threads()} threads{reason}"


class Local:
    results_at_once = 0

    def __init__(self, settings: Settings) -> None:
        if settings.memory:
            limits.keep_no_freed_arrays()
        backend = get_backend(settings.device)
        self.device: str | None = backend.name
        self.description = describe_device(settings.device)
        self.memory = settings.memory or int(SHARE_OF_FREE_MEMORY * backend.free_memory())

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return function(*arguments)

    def run(self, works: Iterable[Work]) -> None:
        # Tiles take turns on the device, so the second thread reads and writes meanwhile.
        pool, waiting = ThreadPoolExecutor(2), iter(works)
        running: set[Future[None]] = set()
        try:
            while True:
                for work in islice(waiting, 2 - len(running)):
                    running.add(pool.submit(lambda own: own.store(own.solve()), work))
                if not running:
                    return
                done, running = wait(running, return_when=FIRST_COMPLETED)
                for future in done:
                    future.result()
        finally:
            pool.shutdown(wait=False)  # an interruption must not wait for a tile


class Cluster:
    """Workers read the input themselves, and send their tiles here to be written."""

    def __init__(self, settings: Settings, client: Any) -> None:
        try:
            client.wait_for_workers(1, timeout=_SECONDS_FOR_A_WORKER)
        except TimeoutError:
            raise ArgumentError(
                f"No worker has joined {settings.scheduler}; start `dask worker`."
            ) from None
        self._client, self.device = client, settings.device
        try:
            workers = list(client.run(_prepare_worker, settings.device, settings.threads).values())
        except ImportError as error:
            raise ArgumentError(f"The workers need the same gpudeconv installed: {error}") from None
        self.memory = settings.memory or min(memory for _, memory in workers)
        self.results_at_once = len(workers)
        self.description = (
            f"{len(workers)} workers: {'; '.join(sorted({name for name, _ in workers}))}"
        )

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        result, messages = self._client.submit(
            _with_warnings, function, *arguments, pure=False
        ).result()
        for message in messages:
            warn(message)
        return result

    def run(self, works: Iterable[Work]) -> None:
        from distributed import as_completed

        tiles, running, stores = iter(works), as_completed(loop=self._client.loop), {}

        def submit(count: int) -> None:
            for work in islice(tiles, count):
                future = self._client.submit(work.solve, pure=False)
                stores[future] = work.store
                running.add(future)

        # Only a few at a time, so that finished tiles do not pile up on the workers.
        submit(2 * max(len(self._client.nthreads()), 1))
        for future in running:
            stores.pop(future)(future.result())
            future.release()
            submit(1)


def _prepare_worker(
    device: str | None, thread_count: int | None, dask_worker: Any
) -> tuple[str, int]:
    if thread_count:
        threads.set_threads(thread_count)
    backend = get_backend(device)
    memory = int(SHARE_OF_FREE_MEMORY * backend.free_memory())
    if backend.name == "cpu" and (limit := dask_worker.memory_manager.memory_limit):
        memory = min(memory, limit // 2)  # Dask pauses a worker well short of its limit
    return describe_device(device), memory


def _with_warnings(function: Callable[..., Any], *arguments: Any) -> tuple[Any, list[str]]:
    with warnings.catch_warnings(record=True, action="always", category=DataWarning) as caught:
        result = function(*arguments)
    return result, [str(w.message) for w in caught or () if w.category is DataWarning]
