"""A small cache that threads can share."""

import collections
import threading
from collections.abc import Hashable
from typing import Any


class Recent:
    """A mapping that keeps only its latest entries."""

    def __init__(self, size: int) -> None:
        self._entries = collections.OrderedDict[Hashable, Any]()
        self._size, self._lock = size, threading.Lock()

    def get(self, key: Hashable) -> Any:
        """The value under `key`, or None."""
        return self._entries.get(key)

    def put(self, key: Hashable, value: Any) -> None:
        """Keep `value`, in place of the oldest if there is no room."""
        with self._lock:
            self._entries[key] = value
            self._entries.move_to_end(key)
            if len(self._entries) > self._size:
                self._entries.popitem(last=False)
