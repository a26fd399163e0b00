"""The wording that messages share."""

from collections.abc import Iterable
from itertools import islice


def first_few(values: Iterable[object], most: int = 6, quote: bool = True) -> str:
    """The first few values, for a message."""
    # As Python's own values, NumPy's scalars print without their type.
    first = [v.tolist() if hasattr(v, "tolist") else v for v in islice(values, most + 1)]
    words = [repr(v) if quote and isinstance(v, str) else str(v) for v in first[:most]]
    return ", ".join(words) + (", ..." if len(first) > most else "")


def count(value: float) -> str:
    """With thousands separators, and up to two decimals for a weighted count."""
    return f"{value:,.2f}".rstrip("0").rstrip(".")


def counted(number: float, unit: str) -> str:
    """As "1 row" or "1,200 people"."""
    plural = "people" if unit == "person" else f"{unit}s"
    return f"{count(number)} {unit if number == 1 else plural}"


def value_range(values: Iterable[float]) -> str:
    """As "0.2 to 0.35", or one number where the ends agree to four digits."""
    first, last = f"{min(values):.4g}", f"{max(values):.4g}"
    return first if first == last else f"{first} to {last}"
