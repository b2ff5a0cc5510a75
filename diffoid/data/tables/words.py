"""The words of headings and titles in the usual languages, and the units among them."""

import functools
import re
import unicodedata

UNKNOWN = "unknown"

# Each concept with its words. They may be run together, as in Intervallende or 開始時刻.
_VOCABULARY = {
    "date": "date day datum tag fecha data dato dag día giorno jour päivä "
    "日付 年月日 日期 날짜 дата",
    "time": "time times stamp stamps stamped ts dt epoch unix zeit uhrzeit stempel punkt heure "
    "horodate horodatage hora horario orario ora tijd stip tid tidspunkt aika czas čas godzina "
    "時刻 時間 日時 时间 时刻 시간 일시 время",
    "year": "year jahr année año anno jaar 年",
    "month": "month monat mois mes mese maand 月",
    "hour": "hour hours hr he stunde uur",
    "minute": "minute minutes min minuten minuto minutos",
    "interval": "interval intervals period periods step slot mtu intervall intervalls intervalles "
    "periode zeitraum zeitraums viertelstunde messperiode intervalle pas intervalo intervallo "
    "periodo kwartier 区間 期間 区间 时段 интервала",
    "start": "start starts starting begin beginning beginn anfang début inicio inizio "
    "開始 开始 начало",
    "end": "end ends ending ended ende fin final fine fim eind einde slut koniec 終了 结束 конец",
    "from": "from von ab desde dalle van fra från",
    "to": "to until till bis hasta alle tot til",
    "past": "preceding previous prior vorangegangenen précédente",
    "zone": "zone tz offset zeitzone fuseau zona tijdzone タイムゾーン 时区",
    "pv": "pv solar photovoltaic generation generated production produced produce yield erzeugung "
    "erzeugte ertrag produktion photovoltaik solaire producción generación produzione produção "
    "geração opwek opbrengst productie produksjon produkcja výroba 発電 太陽光 发电 光伏 발전",
    "load": "load loads consumption consumed demand usage use verbrauch last consommation consumo "
    "carga verbruik förbrukning forbruk forbrug zużycie spotřeba 消費 使用 用电 负荷 소비",
    "forecast": "forecast forecasted predicted prognose vorhersage prévision previsión 予測 预测",
    "net": "net netto",
    "import": "import imported imports purchased bezug soutirage prelievo afname levering 買電",
    "export": "export exported exports feed einspeisung injection immissione teruglevering 売電",
    "grid": "grid netz réseau",
    "value": "value values reading readings power energy output electric electricity ac active "
    "real gross cumulative today wert stand leistung energie wirk valeur puissance valor potencia "
    "energía valore potenza waarde vermogen effekt energi 電力 量 値 功率 电量 值",
    "name": "name meter home house household dwelling site id customer account device inverter "
    "plant system building number no nr serial channel type variable register kind category "
    "series sensor entity metric quantity parameter nmi mpan ean zähler nummer anlage haus "
    "haushalt kunde kanal typ art wechselrichter compteur maison nom contador casa nombre "
    "contatore nome woning naam 名前 名称 電力計 电表",
    "member": "member ensemble realization realisation scenario mitglied membre miembro",
    "quantile": "quantile percentile quantil perzentil",
    "unit": "unit units uom measure einheit unité unidad unità unidade eenheid enhet 単位 单位",
    "summary": "total totals subtotal sum mean average avg max maximum minimum peak count summe "
    "gesamt mittelwert durchschnitt somme moyenne suma promedio media totale somma totaal summa "
    "razem celkem 合計 平均 合计 总计 합계 итого",
    "": "the of its each an is are at in per for and local standard valid read measured "
    "measurement metering averaging settlement reporting half der des pro je und lokal orts uhr de "
    "du la le des del el di della en het の",
}
_UNIT = re.compile(
    r"(?<![a-zà-ÿа-я])(?P<prefix>[kmк]|(?:kilo|mega)[- ]?)?(?:w|watts?|vatios?|вт)"
    r"(?P<hour>[-·⋅* ]?(?:h|hrs?|hours?|stunden?|heures?|horas?|ч))?(?P<rate>/h)?"
    r"(?![a-zà-ÿа-я\d]|\s?/\s?(?:m\^?2|k?w))",
    re.IGNORECASE,
)
# A unit that is run together with other words, as in consumptionKwh, PVkW or WhExported.
_JOINED_UNIT = re.compile(
    r"""(?<!pea|wee|pac|ban|wor|tan) (?: (?i:kwh) | (?:kW|Kw|KW)(?![a-z]) | kw\b )
    | (?: (?<=[a-z\d]) | (?<=PV) )
      (?: (?:Kilo[Ww]|Mega[Ww]|W)att(?:s|Hours?)? | M[Ww]h? | W[Hh]? ) (?![a-z])
    | \b[Ww]h(?=[A-Z][a-z]) | (?<=[a-z]{2}) wh\b""",
    re.VERBOSE,
)
_UNITS_IN_CJK = {"千瓦时": " kWh", "千瓦": " kW", "瓦时": " Wh", "キロワット時": " kWh"}


@functools.lru_cache(maxsize=1 << 14)
def fold(name: str) -> str:
    """`name` without the differences that retyping it brings: case, spaces, dashes."""
    return re.sub(r"[\s_\-–]+", "_", unicodedata.normalize("NFKC", name).casefold()).strip("_")


def plain(text: str) -> str:
    """`text` in lower case and without accents."""
    letters = unicodedata.normalize("NFKD", text).casefold()
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


_CONCEPTS = {plain(word): name for name, words in _VOCABULARY.items() for word in words.split()}


@functools.lru_cache(maxsize=4096)
def concepts(text: str) -> tuple[str, ...]:
    """What the words mean, in their order. Articles, and lengths such as "15 min", are left out."""
    text = re.sub(r"\b[ld]['’]", "", plain(text[:1000]))
    text = re.sub(r"(?<![a-z\d])\d\d?[\s_-]?min[a-z]*", " interval ", text)
    found: list[str] = []
    for token in re.findall(r"[^\W_]+|%", text):
        found += (_split_up(token) if len(token) < 40 else None) or [UNKNOWN]
    return tuple(filter(None, found))


def _split_up(token: str) -> list[str] | None:
    """The concepts of the known words that make up the token, longest first."""
    for end in range(len(token), 0, -1):
        if token[:end] in _CONCEPTS and (rest := _split_up(token[end:])) is not None:
            return [_CONCEPTS[token[:end]], *rest]
    return None if token else []


def find_units(text: str) -> list[tuple[str, str, str]]:
    """Each unit of power or energy that the text names, with what stands before and after it."""
    text = unicodedata.normalize("NFKC", text[:1000])
    for word, unit in _UNITS_IN_CJK.items():
        text = text.replace(word, unit)
    found = []
    for match in _UNIT.finditer(text):
        prefix = {"": "", "m": "M"}.get((match["prefix"] or "")[:1].lower(), "k")
        energy = "h" if match["hour"] and not match["rate"] else ""
        found.append((f"{prefix}W{energy}", text[: match.start()], text[match.end() :]))
    return found


def split_unit(text: str) -> tuple[str, str | None]:
    """The text without its unit, and the unit. Text with none or with several stays whole."""
    found = find_units(text) or find_units(_JOINED_UNIT.sub(r" \g<0> ", text))
    if len(found) != 1:
        return text, None
    unit, before, after = found[0]
    return f"{before} {after}", unit


def unit_named(text: object) -> str | None:
    """The unit, if the text says no more than that, as "[kWh per interval]" does."""
    rest, unit = split_unit(str(text))
    return unit if set(concepts(rest)) <= {"unit", "interval", "value"} else None
