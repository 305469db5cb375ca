"""The Dask side: starting workers, giving each the shared job once, and feeding them slices."""

import logging
import os
import secrets
import sys
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from multiprocessing import resource_tracker
from typing import Any

from gpucs.backend import cuda, threads
from gpucs.backend.interrupts import ctrl_c_deferred
from gpucs.errors import require

distributed = require("distributed", "dask", "A stack")


class _Shared(distributed.WorkerPlugin):  # type: ignore[name-defined]
    """The scheduler sends a plugin once to each worker, even one that joins or restarts later."""

    def __init__(self, job: Callable[[Any], Any], threads_each: int) -> None:
        self.job, self.threads_each = job, threads_each


def _work(name: str, item: Any) -> Any:
    shared = distributed.get_worker().plugins[name]
    with threads.limited(shared.threads_each):
        try:
            return shared.job(item)
        except ValueError as error:  # bad data, which Dask would log with a traceback
            return ValueError(str(error))


def worker_environments(count: int, gpus: list[str], threads_each: int) -> list[dict[str, str]]:
    """As in dask-cuda, each worker sees every GPU but has a different one first, as its cuda:0."""
    common = dict.fromkeys(
        ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads_each)
    )
    turns = (gpus[k % len(gpus) :] + gpus[: k % len(gpus)] if gpus else [] for k in range(count))
    return [common | ({"CUDA_VISIBLE_DEVICES": ",".join(turn)} if turn else {}) for turn in turns]


def visible_gpus(device: str) -> list[str]:
    if device == "cpu":
        return []
    named = os.environ.get("CUDA_VISIBLE_DEVICES")
    gpus = named.split(",") if named else [str(k) for k in range(cuda.device_count())]
    gpus = gpus[: cuda.device_count()]
    return [gpus[int(device[5:])]] if ":" in device else gpus


@contextmanager
def local_client(environments: list[dict[str, str]]) -> Iterator[Any]:
    options = {"nthreads": 1, "memory_limit": 0, "silence_logs": logging.ERROR, "host": "127.0.0.1"}
    workers = {
        k: {"cls": distributed.Nanny, "options": {**options, "env": env}}
        for k, env in enumerate(environments)
    }
    loopback = {
        "host": "127.0.0.1",
        "port": 0,
        "dashboard": False,
        "dashboard_address": "127.0.0.1:0",
    }
    scheduler = {"cls": distributed.Scheduler, "options": loopback}
    config = require("dask", "dask", "A stack").config
    with ExitStack() as stack:
        # A nanny sets these in its own process, which is the caller's.
        names = [*config.get("distributed.nanny.pre-spawn-environ"), "PYTHONHASHSEED"]
        stack.callback(_set_environment, {name: os.environ.get(name) for name in names})
        # The scheduler would keep its last thousand messages, each with a slice in it.
        stack.enter_context(config.set({"distributed.admin.low-level-log-length": 0}))
        if sys.platform != "win32":
            resource_tracker.ensure_running()  # whose start would let Ctrl-C through again
        with ctrl_c_deferred():
            cluster = distributed.SpecCluster(workers, scheduler, silence_logs="ERROR")
            stack.enter_context(cluster)
            client = stack.enter_context(distributed.Client(cluster, set_as_default=False))
        yield client


def _set_environment(values: dict[str, str | None]) -> None:
    for name, value in values.items():
        os.environ.pop(name, None)
        os.environ.update({} if value is None else {name: value})


@contextmanager
def connected(scheduler: Any, environments: list[dict[str, str]]) -> Iterator[Any]:
    """The user's Client, one for their address, or one for a new local cluster."""
    if isinstance(scheduler, distributed.Client):
        yield scheduler
    elif scheduler is None:
        with local_client(environments) as client:
            yield client
    else:
        with distributed.Client(scheduler, set_as_default=False) as client:
            yield client


class Team:
    """Within a `with`, every worker holds the job."""

    def __init__(self, client: Any, job: Callable[[Any], Any], threads_each: int) -> None:
        self.client, self.shared = client, _Shared(job, threads_each)
        self.name = f"gpucs-{secrets.token_hex(6)}"

    def __enter__(self) -> "Team":
        self.client.register_plugin(self.shared, name=self.name)
        return self

    def __exit__(self, *_: Any) -> None:
        self.client.unregister_worker_plugin(self.name)

    def submit(self, item: Any) -> Any:
        return self.client.submit(_work, self.name, item, pure=False)

    def map(self, items: Iterable[Any]) -> list[Any]:
        """job(item) for each. Dask runs it again if its worker dies.

        After Ctrl-C it lets the tasks end, so that none still writes when the caller goes on.
        """
        futures = [self.submit(item) for item in items]
        try:
            results = self.client.gather(futures)
        except KeyboardInterrupt:
            distributed.wait(futures)
            raise
        finally:
            self.client.cancel([future for future in futures if not future.done()])
        for error in (result for result in results if isinstance(result, ValueError)):
            raise error
        return list(results)


def run_all(
    job: Callable[[Any], Any],
    scheduler: Any,
    environments: list[dict[str, str]],
    threads_each: int,
    items: Iterable[tuple[Any, Any]],
) -> Generator[tuple[Any, Any], None, None]:
    """(label, job(item)) for each (label, item), as they finish; an exception stands for a result.

    Only a few items for each worker are read ahead, so memory does not grow with their count.
    """
    with ExitStack() as stack:
        client = stack.enter_context(connected(scheduler, environments))
        team = stack.enter_context(Team(client, job, threads_each))
        labels: dict[Any, Any] = {}
        stack.callback(lambda: client.cancel(list(labels)))
        running = distributed.as_completed(loop=client.loop)
        ahead = 3 * max(1, sum(client.nthreads().values()))

        def finish_one() -> tuple[Any, Any]:
            future = next(running)
            label, error = labels.pop(future), future.exception()
            return label, error or future.result()

        for label, item in items:
            future = team.submit(item)
            labels[future] = label
            running.add(future)
            if len(labels) >= ahead:
                yield finish_one()
        while labels:
            yield finish_one()
