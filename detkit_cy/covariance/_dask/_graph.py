"""Task graphs over the blocks of a Dask array."""

import sys
import threading
import uuid
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import dask
import numpy as np
from dask.array.core import Array as GraphArray  # also where dask.array.Array plans queries
from dask.callbacks import Callback
from dask.highlevelgraph import HighLevelGraph
from dask.local import get_sync

from detkit_cy._extras import progress_bar

Key = tuple[Hashable, ...]

_SUBMITTING = threading.Lock()


def cluster() -> Any:
    """Return the distributed client that Dask would use, or None for a local scheduler."""
    distributed = sys.modules.get("distributed")
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if distributed and isinstance(owner, distributed.Client) else None


def is_lost(array: Any) -> bool:
    """Whether blocks of `array` were left with a client that has closed, restarted or given way."""
    distributed = sys.modules.get("distributed")
    futures = distributed.futures_of(array) if distributed else []
    client = cluster()
    return any(future.client is not client or future.cancelled() for future in futures)


class Graph:
    """Tasks over the blocks of a Dask array. One flat graph builds far faster than `delayed`."""

    def __init__(self, source: Any) -> None:
        self._source, self._token = source, uuid.uuid4().hex
        self._tasks: dict[Key, Any] = {}

    def add(self, function: Callable[..., Any], *inputs: Key | None, bind: Any = ()) -> Key:
        """Add the task function(*bind, *results of inputs), and return its key."""
        key = (f"{function.__name__}-{self._token}", len(self._tasks))
        self._tasks[key] = (partial(function, *bind), *inputs)
        return key

    def send(self, arrays: list[Any]) -> list[Key]:
        """Add a task that gives each of the caller's arrays, and return their keys."""
        return [self.add(np.asfortranarray, bind=[array]) for array in arrays]

    def persist(self, outputs: list[Key], progress: bool = False) -> Any:
        """Run the tasks, and return an array whose block k is output k, left where it was made."""
        name = f"tile-{self._token}"
        renamed = {key: (name, k) for k, key in enumerate(outputs)}
        tasks: Any = {
            renamed.get(key, key): (function, *(renamed.get(each, each) for each in inputs))
            for key, (function, *inputs) in self._tasks.items()
        }
        graph = HighLevelGraph.from_collections(name, tasks, [self._source])
        result = GraphArray(graph, name, ((1,) * len(outputs),), meta=np.empty(0, object))
        return _persist_with_bar(result, len(outputs)) if progress else _persist(result)

    def compute(self, outputs: list[Key]) -> list[Any]:
        """Run the tasks, and fetch the outputs."""
        return fetch(self.persist(outputs), range(len(outputs)))


def fetch(persisted: Any, blocks: range) -> list[Any]:
    """Return some blocks of what `Graph.persist` gave."""
    get: Any = dask.base.get_scheduler(collections=[persisted]) if cluster() else get_sync
    return list(get(dict(persisted.__dask_graph__()), [(persisted.name, k) for k in blocks]))


def _persist(array: Any) -> Any:
    """Compute the blocks of `array` locally, or submit them to the cluster and return at once."""
    if not cluster():
        return array.persist()
    # Right-hand sides travel in the graph, from which the scheduler can restore them. Dask has no
    # argument that allows a large graph, only a global setting, so threads take turns to change it.
    with _SUBMITTING, dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
        return array.persist()


def _persist_with_bar(array: Any, count: int) -> Any:
    with progress_bar(total=count, desc="det", unit="tile") as bar:
        if client := cluster():
            from distributed import as_completed, futures_of

            result = _persist(array)
            for _ in as_completed(futures_of(result), loop=client.loop):
                bar.update()
            return result
        # A `with Callback` would be global. Of the five hooks, the fourth follows each task.
        hooks = None, None, None, lambda key, *_: bar.update(key[0] == array.name), None
        return array.persist(callbacks=[*Callback.active, hooks])
