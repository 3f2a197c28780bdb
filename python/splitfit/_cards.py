"""Spreads the workers of one machine over its identical cards."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache

from . import _core
from ._runtime import Place

# A larger number is part of a model's name, as in the library.
SINGLE_DIGITS = 10


def ranks(addresses: Iterable[str]) -> dict[str, int]:
    """For each worker's address, how many workers of the same host come before it."""
    from distributed.comm import get_address_host

    seen: Counter[str] = Counter()
    found = {}
    for address in sorted(addresses):
        host = get_address_host(address)
        found[address] = seen[host]
        seen[host] += 1
    return found


def own_rank(ranks: dict[str, int]) -> int:
    """That of the worker that runs this task; 0 if it has joined since, or if there is no cluster."""
    if not ranks:
        return 0
    from distributed import get_worker

    return ranks.get(get_worker().address, 0)


def card(names: Sequence[str], wanted: str, rank: int) -> int | None:
    """The index of a worker's card, among the twins of the first adapter that is `wanted`, if it has any."""
    is_index = wanted.isdecimal() and int(wanted) < max(len(names), SINGLE_DIGITS)
    first = next((name for name in names if wanted.lower() in name.lower()), None)
    twins = [index for index, name in enumerate(names) if name == first]
    return None if is_index or len(twins) < 2 else twins[rank % len(twins)]


@cache
def _names() -> list[str]:
    try:
        return [name for name, _, _ in _core.devices()]
    except RuntimeError:
        # A forked process has no GPU, which the solve itself deals with.
        return []


def spread(place: Place, rank: int) -> Place:
    """The place of the worker with this rank. An index, a bus id or a list of devices stays as it is."""
    if rank == 0 or place.backend == "cpu" or len(place.devices) > 1:
        return place
    index = card(_names(), "".join(place.devices), rank)
    if index is None:
        return place
    if place.backend == "auto" and not place.devices:
        return replace(place, candidate=index)
    return replace(place, device=index)
