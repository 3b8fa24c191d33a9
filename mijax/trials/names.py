"""One spelling for each channel, class, subject and session."""

import functools
import re
import unicodedata
from collections.abc import Iterable, Sequence

from mijax.errors import InputError
from mijax.text import naturally_sorted

DEFAULT_CHANNELS = ("C3", "Cz", "C4")
KNOWN_CLASSES = ("left", "right", "feet", "tongue")
_ELECTRODE = re.compile(r"(FP|AF|FC|FT|CP|TP|PO|[FCTPOIAMN])(\d{1,2}|Z)", re.IGNORECASE)
_REFERENCE = r"[\s_-]+(REF|LE|AVG|[AM][12])$"
_RENAMED = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}  # The 10-10 system renamed these four electrodes.
CHANNEL_GROUPS = {"motor": r"(FC|C|CP)[1-6z]", "frontal": r"(Fp|AF|F)(\d+|z)", "occipital": r"(PO|O)(\d+|z)"}
BESIDE_THE_EYES = r"Fp[12z]|A?F([789]|10)"
_CLASS_SPELLINGS = {
    "left": r"(imagined?|mi)?left(hand|fist)?(imagery)?",
    "right": r"(imagined?|mi)?right(hand|fist)?(imagery)?",
    "feet": r"(both)?(feet|foot)",
    "tongue": "tongue",
}


@functools.lru_cache(maxsize=4096)  # Every file of a data set has the same names.
def channel_name(name: str) -> str:
    """`EEG:C3`, `EEG-C3`, `EEG C3-REF`, `C3..` and `c3` all give `C3`. Other names are only trimmed."""
    trimmed = str(name).strip().rstrip(".")
    match = _ELECTRODE.fullmatch(re.sub(f"(?i){_REFERENCE}", "", _undecorated(trimmed)))
    if match is None:
        return trimmed
    return match[1].upper().replace("FP", "Fp") + match[2].lower()


def _undecorated(name: str) -> str:
    return re.sub(r"(?i)^EEG[\s:_.-]*|\s*[(\[][^(\[]*V[)\]]$", "", str(name).strip().rstrip("."))


@functools.lru_cache(maxsize=4096)
def _pair(name: str) -> tuple[str, str] | None:
    """The two electrodes of a name like `EEG C3-CPz`."""
    first, _, second = (channel_name(part) for part in _undecorated(name).partition("-"))
    return (first, second) if is_electrode(first) and is_electrode(second) else None


def is_bipolar(name: str) -> bool:
    """A channel that has the common reference in its name has lost that by the time that it is read."""
    return _pair(name) is not None


def without_common_reference(names: Sequence[str]) -> list[str]:
    """`C3-CPz` gives `C3` if all such pairs end in CPz. In a bipolar montage they do not, and keep their names."""
    pairs = [None if is_electrode(name) else _pair(name) for name in names]
    references = [pair[1] for pair in pairs if pair]
    common = len(references) > 1 and len(set(references)) == 1
    return [pair[0] if pair and common else channel_name(name) for name, pair in zip(names, pairs, strict=True)]


def stated_reference(name: str) -> str | None:
    """What a channel's name says that it was measured against."""
    if match := re.search(f"(?i){_REFERENCE}", _undecorated(name)):
        return match[1].upper()
    return pair[1] if (pair := _pair(name)) else None


def electrode_key(name: str) -> str:
    """Equal for all names of one electrode."""
    spelt = channel_name(name)
    return _RENAMED.get(spelt, spelt).casefold()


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
    return list(find_channels(available, wanted, where))


def find_channels(available: Sequence[str], wanted: Sequence[str], where: str) -> dict[int, str]:
    """The position and the name of each wanted channel. One that is there under another name gets the wanted one."""
    plain = without_common_reference(available)
    wanted = _with_groups_spelt_out(plain, wanted, where)
    keys = [channel_name(name).casefold() for name in available]
    wanted_keys = [channel_name(name).casefold() for name in wanted]
    names = list(available)
    absent = {electrode_key(x): x for x, key in zip(wanted, wanted_keys, strict=True) if key not in keys}
    for position, name in enumerate(plain):
        if (other := absent.get(electrode_key(name))) and keys[position] not in wanted_keys:
            names[position], keys[position] = other, channel_name(other).casefold()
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
    return {position: names[position] for position in map(keys.index, wanted_keys)}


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
