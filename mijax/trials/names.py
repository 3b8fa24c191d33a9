"""One spelling for each channel, class, subject and session."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from mijax.errors import InputError
from mijax.text import naturally_sorted

DEFAULT_CHANNELS = ("C3", "Cz", "C4")
KNOWN_CLASSES = ("left", "right", "feet", "tongue")
_ELECTRODE = re.compile(r"(FP|AF|FC|FT|CP|TP|PO|[FCTPOIAMN])(\d{1,2}|Z)", re.IGNORECASE)
CHANNEL_GROUPS = {
    "motor": r"(FC|C|CP)[1-6z]",
    "frontal": r"(Fp|AF|F)(\d+|z)",
    "occipital": r"(PO|O)(\d+|z)",
}
_CLASS_SPELLINGS = {
    "left": r"(imagined?|mi)?left(hand|fist)?(imagery)?",
    "right": r"(imagined?|mi)?right(hand|fist)?(imagery)?",
    "feet": r"(both)?(feet|foot)",
    "tongue": "tongue",
}


def channel_name(name: str) -> str:
    """`EEG:C3`, `EEG-C3`, `EEG C3-REF`, `C3..` and `c3` all give `C3`. Other names are only trimmed."""
    trimmed = str(name).strip().rstrip(".")
    bare = re.sub(r"(?i)^EEG[\s:_.-]*|[\s_-]+(REF|LE|AVG|[AM][12])$|\s*[(\[][^(\[]*V[)\]]$", "", trimmed)
    match = _ELECTRODE.fullmatch(bare)
    if match is None:
        return trimmed
    return match[1].upper().replace("FP", "Fp") + match[2].lower()


def is_eog(name: str) -> bool:
    return "eog" in name.casefold()


def members(channels: Sequence[str], pattern: str) -> list[str]:
    return [name for name in channels if re.fullmatch(pattern, channel_name(name))]


def _with_groups_spelt_out(available: Sequence[str], wanted: Sequence[str], where: str) -> list[str]:
    """A channel that is named on its own as well is taken once. One that bears a group's name is no group."""
    groups = CHANNEL_GROUPS.keys() - {name.casefold() for name in available}
    named, names = {channel_name(name) for name in wanted}, list[str]()
    for name in wanted:
        if name.casefold() not in groups:
            names.append(name)
        elif found := members(available, CHANNEL_GROUPS[name.casefold()]):
            names += [member for member in found if channel_name(member) not in named]
        else:
            raise InputError(
                f"{where} has no {name.casefold()} channel, by the names of the 10-20 system. It has "
                f"{', '.join(available)}. Choose other --channels, or rename them with --channel-names."
            )
    return names


def channel_positions(available: Sequence[str], wanted: Sequence[str], where: str) -> list[int]:
    wanted = _with_groups_spelt_out(available, wanted, where)
    keys = [channel_name(name).casefold() for name in available]
    wanted_keys = [channel_name(name).casefold() for name in wanted]
    missing = [name for name, key in zip(wanted, wanted_keys, strict=True) if key not in keys]
    if missing:
        raise InputError(
            f"{where} has no channel {', '.join(missing)}. It has {', '.join(available)}. "
            "Choose with --channels (names, groups such as `motor`, or `all`), or rename them with --channel-names."
        )
    for name, key in zip(wanted, wanted_keys, strict=True):
        if keys.count(key) > 1:
            raise InputError(f"{where} has several channels called {name}. Tell them apart with --channel-names.")
        if wanted_keys.count(key) > 1:
            raise InputError(f"--channels names {name} twice.")
    return [keys.index(key) for key in wanted_keys]


def known_class(name: str) -> str | None:
    """`left` for `left_hand`, `Left Hand` and the like."""
    squeezed = re.sub(r"[\s_.-]", "", unicodedata.normalize("NFKC", name).casefold())
    return next((known for known, pattern in _CLASS_SPELLINGS.items() if re.fullmatch(pattern, squeezed)), None)


def class_order(labels: Iterable[object]) -> tuple[str, ...]:
    present = [label for label in naturally_sorted(labels) if label]
    return (*(name for name in KNOWN_CLASSES if name in present), *(n for n in present if n not in KNOWN_CLASSES))


def same_name(first: str, second: str) -> bool:
    """Whether two subject or session names agree, up to letter case and a number's leading zeros."""
    return first.casefold() == second.casefold() or (
        first.isdecimal() and second.isdecimal() and int(first) == int(second)
    )


def is_electrode(name: str) -> bool:
    return _ELECTRODE.fullmatch(channel_name(name)) is not None
