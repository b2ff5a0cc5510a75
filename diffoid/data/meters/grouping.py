"""Which quantity each label of a table gives: a row's names with a column's heading."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from diffoid.data.meters.headings import Meaning
from diffoid.data.meters.names import NameMatcher
from diffoid.data.meters.series import BATTERY, EXTRA, NET, USAGE, Channel, Quantity
from diffoid.data.tables.table import CellColumn, CellTable, warn
from diffoid.data.tables.words import UNKNOWN, concepts, fold

_NO_POWER = re.compile(
    r"volt|curr|amp|freq|temp|irrad|cost|price|reac|var|factor|soc|charge|spann|strom", re.I
)


@dataclass(eq=False)
class CellGroup:
    """The cells of one channel of a quantity: some rows of one column, or of a day's intervals."""

    quantity: Quantity
    label: str
    columns: list[CellColumn]
    unit: str | None  # in its heading or its name
    keys: list[int] = field(default_factory=list)  # which of `TableLayout.keys` its rows have
    channel: Channel = field(default_factory=Channel)
    unit_column: CellColumn | None = None
    spare: Quantity | None = None  # the further column that it is, if others make it needless


class Grouping:
    """Collects the groups of a table, and the labels that match nothing."""

    def __init__(
        self,
        table: CellTable,
        names: NameMatcher,
        file: Meaning,
        alone: bool,
        sure: Sequence[Meaning],
    ) -> None:
        """`sure` are the headings that are written as pv_<name> is, or that are mapped to such."""
        self._table, self._names, self._file, self._alone = table, names, file, alone
        self._sure = {(meaning.kind, meaning.name) for meaning in sure}
        self._sure_kinds = {meaning.kind for meaning in sure}
        self._only_by_the_map = all(m.told and m.kind in ("pv", "load") for m in sure)
        self._found: list[CellGroup] = []
        self._repeated: Counter[str] = Counter()
        self.strays: dict[str, str] = {}  # the kind of each that is written as pv_<name>
        self.unmatched: list[str] = []
        self._puzzling: list[str] = []  # headings that are not understood
        self.unknown: list[str] = []  # what may be a channel of a known device

    def add(
        self,
        columns: list[CellColumn],
        heading: str,
        labels: Sequence[tuple[int, list[str], str | float | None]],
        *,
        only: bool,
        varied: bool,
    ) -> None:
        """Each label is a key, its names, and its member or quantile if the table is `varied`.

        `only` says that the table has no other column of values.
        """
        self._repeated[heading] += 1
        for key, texts, member in labels:
            label = "/".join(filter(None, [*texts, heading]))
            name = heading if not texts or self._names.meaning(heading).unit else "/".join(texts)
            further = Quantity(
                EXTRA, self._repeated[heading], label if texts and not only else name
            )
            group = self._resolve(
                CellGroup(further, label, columns, None, [key]), texts, heading, only
            )
            if group is None or (varied and group.quantity.kind == EXTRA):
                continue
            if member is not None:
                group.quantity, group.spare = group.quantity._replace(variant=member), None
            elif varied and not texts:
                continue  # as a row for the members' mean
            self._found.append(group)

    def groups(self) -> list[CellGroup]:
        groups: dict[tuple[Quantity, Channel], CellGroup] = {}
        for group in self._needed():
            earlier = groups.setdefault((group.quantity, group.channel), group)
            if earlier is group:
                continue
            if earlier.columns == group.columns and earlier.unit == group.unit:
                earlier.keys += group.keys
            elif group.quantity.kind != EXTRA:
                raise self._twice(earlier, group)
        return list(groups.values())

    def _resolve(
        self, further: CellGroup, texts: list[str], heading: str, only: bool
    ) -> CellGroup | None:
        """The group as a power if it is one, or else as the further column that it comes as."""
        names, label, file = self._names, further.label, self._file
        words = [label] if names.renamed(label) != label else list(filter(None, [*texts, heading]))
        parts = [names.meaning(word) for word in words]
        if any(part.ignored for part in parts):
            return None
        for word, part in zip(words, parts, strict=True):
            # A word such as "value" needs no line in the map if another gives the kind.
            if not part.known or part.kind or part.name or not any(p.kind for p in (*parts, file)):
                names.offer(word, part)
        own = parts[-1] if heading else Meaning(known=True)
        unit = next((part.unit for part in reversed(parts) if part.unit), None)
        # A heading that is not understood, such as "voltage", holds no power beside one that is.
        understood = own.known or (only and not self._sure and not own.name)
        unknown = [word for word, part in zip(words, parts, strict=True) if not part.known]
        parts = [part if part.known else Meaning() for part in parts]
        quantity = names.quantity(parts, file, self._alone) if understood else None
        nameless = self._sure or not (file.name or any(part.name for part in parts))
        if quantity and (not self._sure or self._fits_beside_the_sure(quantity, own)):
            channel = Channel.joined([meaning.channel for meaning in (file, *parts)])
            spare = further.quantity if nameless and own.spare else None
            return replace(further, quantity=quantity, unit=unit, channel=channel, spare=spare)

        self._puzzling += [] if understood else [heading]
        has_kind = any(part.kind for part in parts)
        if prefixed := [word for word in words if names.meaning(word).prefixed]:
            self.strays[label] = fold(names.renamed(prefixed[0])).partition("_")[0]
        elif self._sure or (nameless and not has_kind):
            return further
        elif understood and has_kind and (texts or not self._alone):
            self.unmatched.append("/".join(texts) or self._table.source)
        elif understood and texts and unknown and not _NO_POWER.search(" ".join(unknown)):
            self.unknown += unknown
        return None

    def _fits_beside_the_sure(self, quantity: Quantity, own: Meaning) -> bool:
        """Beside pv_<name> columns, a looser heading counts only for what those leave open."""
        if own.prefixed or own.told or own.channel.role == "addition":
            return True
        if quantity.kind in BATTERY:
            return True
        if quantity.kind in NET and own.name:
            return not {("load", own.name), ("pv", own.name)} <= self._sure
        kind = "load" if quantity.kind in (*NET, USAGE) else quantity.kind
        in_map = self._only_by_the_map and kind in ("pv", "load")
        return bool(own.name or in_map) and kind not in self._sure_kinds

    def _needed(self) -> list[CellGroup]:
        """Without the parts of a total that is given, and what a load and its PV make needless."""
        by_quantity = defaultdict(list)
        for group in self._found:
            by_quantity[group.quantity].append(group)
        needless = set()
        for (kind, device, variant), own in by_quantity.items():
            wholes = [group for group in own if group.channel.role == "whole"]
            parts = [group for group in own if group.channel.role == "part"]
            for group in [g for g in wholes if parts and _is_strange(g)]:
                # The map names one more tariff, which the vocabulary lacks.
                group.channel = group.channel._replace(role="part", name=group.label)
                wholes.remove(group)
            if wholes and len(wholes) < len(own):
                needless.update(parts)
                if parts or any(map(_is_total, wholes)):
                    needless.update(group for group in own if group.spare and group not in wholes)
            if parts and not wholes:
                self.unknown += [text for text in self._puzzling if kind in concepts(text)]
            if kind not in (*NET, *BATTERY) or device >= self._names.homes.count:
                continue
            loads = by_quantity.get(Quantity("load", device, variant), [])
            pv = (Quantity("pv", at) in by_quantity for at in self._names.homes.inverters[device])
            if any(group.channel.role != "addition" for group in loads) and all(pv):
                needless.update(group for group in own if group.spare)
            if kind in BATTERY and kind != "charge":
                home = self._names.loads[device]
                warn(
                    f"{self._table.source}: the battery {own[0].label!r} is left out, as the "
                    f"feeder has no storage unit for it; add one named {home!r}"
                )
        return [
            CellGroup(group.spare, group.label, group.columns, None, group.keys)
            if group in needless and group.spare
            else group
            for group in self._found
            if group.spare or group not in needless
        ]

    def _twice(self, earlier: CellGroup, group: CellGroup) -> ValueError:
        first, second = (self._table.columns.index(g.columns[0]) + 1 for g in (earlier, group))
        where = f"columns {first} and {second}, " if first != second else ""
        name = self._names.spelling(group.quantity)
        return self._names.mismatch(
            f"{self._table.source}: {where}{earlier.label!r} and {group.label!r}, give the same "
            f"thing; keep one, or if they add up, map one to +{name}"
        )


def _is_total(group: CellGroup) -> bool:
    return "summary" in concepts(group.label)


def _is_strange(group: CellGroup) -> bool:
    """Whether its label has a word that only the map explains, as "weekend usage" has."""
    own = set(concepts(group.channel.meter))
    return UNKNOWN in own and group.quantity.kind in own and not _is_total(group)
