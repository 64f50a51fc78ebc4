"""Which column of a table holds which entry of the state, according to its header."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence

_SPELLED = str.maketrans({"μ": "mu", "π": "pi", "γ": "gamma"})
_UNIT = re.compile(r"\s*(\(\D.*\)|\[\D.*\])$")
_INDEXED = re.compile(r"(\D*?)(\d+|[xyz])")


def named_columns(
    header: Sequence[str], dim: int, labels: Sequence[str], skipped: Sequence[int]
) -> list[int] | None:
    """The column of each entry, if the header names them all, and otherwise None.

    The names are the system's labels, or mu1 to mun, or the same from mu0. If all but the `skipped`
    columns form one series, such as z, y, x or m2, m1, m3, those are the names.

    Raises:
        ValueError: If it names only some, or one twice, and their positions contradict that.
    """
    names = list(map(_plain, header))
    series: dict[str, list[str]] = defaultdict(list)
    for name in names:
        if parts := _INDEXED.fullmatch(name):
            series[parts[1]].append(name)
    known = [list(map(_plain, labels)), _series("mu", dim, names)]
    candidates = known[: 1 + (len(series["mu"]) == dim)]
    if len([x for k, x in enumerate(names) if k not in skipped]) == dim:
        candidates += [_series(stem, dim, names) for stem in series]
    for wanted in candidates:
        if wanted and all(names.count(name) == 1 for name in wanted):
            is_part = wanted[0].startswith("mu") and len(series["mu"]) > dim
            if not is_part:
                return list(map(names.index, wanted))

    kept = [name for k, name in enumerate(names) if k not in skipped]
    places = ([x.index(name) == k for k, name in enumerate(kept) if name in x] for x in known)
    verdicts = [all(found) for found in places if found]
    if len(kept) == dim and ((verdicts and not any(verdicts)) or _is_shuffled(series, dim)):
        expected = ", ".join(labels[:3] or [f"mu{k + 1}" for k in range(min(dim, 3))])
        raise ValueError(
            f"the header {' '.join(header)[:60]!r} does not name each of the {dim} entries once. "
            f"Name them {expected}{', …' * (dim > 3)} in any order, or delete the header to have "
            "the columns read from left to right."
        )
    return None


def _plain(name: str) -> str:
    """A name without its unit, case and punctuation, so that μ₂, mu_2 and Mu[2] are the same."""
    name = unicodedata.normalize("NFKC", _UNIT.sub("", name)).casefold().translate(_SPELLED)
    return re.sub(r"[\W_]", "", re.sub(r"(?<=\d)[\W_]+(?=\d)", "of", name))


def _series(stem: str, dim: int, names: Sequence[str]) -> list[str]:
    if dim <= 3 and f"{stem}x" in names:
        return [stem + axis for axis in "xyz"[:dim]]
    first = int(f"{stem}0" not in names)
    return [f"{stem}{k}" for k in range(first, first + dim)]


def _is_shuffled(series: dict[str, list[str]], dim: int) -> bool:
    """Whether all names are of one series, with gaps, and are not in its order."""
    return any(len(x) == dim and x != sorted(x, key=lambda x: (len(x), x)) for x in series.values())
