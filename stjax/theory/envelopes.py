"""How many slots a station needs."""

from stjax.model.arguments import positive_count


def slot_bound(types: int, *, crossings: int) -> int:
    """The most slots that a station needs: the Davenport-Schinzel length λ_s(m).

    `crossings` is how often two types' quasi-convex costs can cross when shifted up or down. It is
    1 for one strictly convex cost about different preferred times, or for delay alone, and 2 for
    different sensitivities on both sides of one preferred time.

    >>> slot_bound(3, crossings=1), slot_bound(3, crossings=2)
    (3, 5)
    """
    types = positive_count("types", types)
    if crossings not in (0, 1, 2):
        raise ValueError(f"crossings must be 0, 1 or 2, not {crossings!r}: no other has a formula.")
    return crossings * (types - 1) + 1
