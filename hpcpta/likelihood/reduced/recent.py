"""A small cache of the results for the last few parameter values."""

from collections.abc import Callable, Hashable
from typing import TypeVar

T = TypeVar("T")

CACHE_SIZE = 3  # enough for the chain's own point, and the last proposals


def cached(cache: dict[Hashable, T], key: Hashable, compute: Callable[[], T], size: int = CACHE_SIZE) -> T:
    """Return the cache's entry for `key`, computed if it is absent. Only the `size` most recently used are kept."""
    cache[key] = cache.pop(key) if key in cache else compute()
    if len(cache) > size:
        del cache[next(iter(cache))]
    return cache[key]
