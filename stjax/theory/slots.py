"""How many slots a station needs."""

from stjax.model.validation import positive_count


def slot_bound(types: int, *, crossings: int) -> int:
    """The most slots that a station's menu needs (the paper's Proposition 7).

    This is the Davenport-Schinzel length λ_s(m) = s·(m − 1) + 1, for s up to 2.

    Args:
        types: m, the number of types.
        crossings: s, the number of times that two types' quasi-convex costs can cross when they are
            shifted up or down. It is 1 for one strictly convex cost about different preferred
            times, or for delay alone. It is 2 for different sensitivities on both sides of one
            preferred time.

    Examples:
        >>> theory.slot_bound(3, crossings=1), theory.slot_bound(3, crossings=2)
        (3, 5)
    """
    types = positive_count("types", types)
    if crossings not in (0, 1, 2):
        raise ValueError(f"crossings must be 0, 1 or 2, not {crossings!r}: no other has a formula.")
    return crossings * (types - 1) + 1
