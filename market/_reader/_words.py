"""What the words in a header mean."""

import re

# The kWh or kW in one of each unit.
UNITS = {"Wh": 1e-3, "kWh": 1.0, "MWh": 1e3, "GWh": 1e6, "W": 1e-3, "kW": 1.0, "MW": 1e3, "GW": 1e6}
_UNIT_BY_LOWER_CASE = {unit.lower(): unit for unit in UNITS}

# Hours ahead of UTC. Abbreviations with several common meanings (IST) are left out; CST is North America's.
ZONES = {
    "Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "BST": 1, "WEST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2,
    "EET": 2, "EEST": 3, "KST": 9, "JST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "HST": -10,
    "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7,
}  # fmt: skip


class Words:
    """Whole words, whatever joins them (`peak_kw`, `PeakKW`), and stems that count anywhere."""

    def __init__(self, whole: str, stems: str = "") -> None:
        self._pattern = re.compile(rf"(?<![^\W\d])(?:{whole})(?![^\W\d])" + (f"|{stems}" if stems else ""))

    def __contains__(self, text: str) -> bool:
        return bool(self._pattern.search(split_words(text)))


def split_words(text: str) -> str:
    return re.sub(r"_|(?<=[a-z])(?=[A-Z][a-z])|(?<=[a-z]{3})(?=[A-Z])", " ", text).casefold()


LOAD = Words(
    "load|usage|use|demand|energy|power|import|imported|delivered|electricity|elec|conso|last|bezug",
    "consum|consomm|verbrauch|verbruik|leistung|energi|énergie|puissance|potenc|potenza|zużycie|förbruk|"
    "사용량|전력|부하|수요|電力|使用量|需要|実績|电量|负荷|потреблен|мощност",
)
EXPORT = Words(
    "received|solar|pv|reverse|returned|feed.?in",
    "export|generat|produc|inject|einspeis|erzeug|teruglever|역방향|역송|발전|송전|売電|発電",
)
NOT_LOAD = Words(
    "[km]?va?rh?|[km]?vah?|pf|factor|cost|costs|price|rate|charge|charges|tariff|eur|usd|gbp|krw|temp|"
    "volts?|amps?|current(?! (?:use|usage|demand|load|power))|hz|therms?|ccf|m3|gas|water|humidity|percent|"
    "contracted|contract (?:demand|power|capacity|kw)|forecast",
    "reactiv|réactiv|apparent|blind|voltage|intensity|frequen|temperat|co2|carbon|emission|preis|kosten|prix|"
    "[$€£₩¥%°]|무효|피상|역률|요금|단가|전압|전류|탄소|온도|기온|계약전력|예측",
)
EXTREME = Words(r"max|maximum|(?<!\d)(?<!\d[- ])min|minimum|(?:on|off)?peak", "최대|최소|最大|最小")
IDENTIFIER = Words(
    "id|no|nr|number|serial|account|mpan|nmi|ean|code|status|quality|flag|row|year|month|day|weekday|unnamed",
    "번호|코드|배수|#",
)
REGISTER = Words(
    "register|index|counter|odometer|meter read(?:ing)?|lifetime|total",
    "cumul|accumul|zählerstand|zaehlerstand|meterstand|누적|지침|積算|показани",
)
TIME = Words(
    "date|time|datetime|timestamp|ts|hour|hours|hr|he|hb|period|interval|epoch|unix|start|end|day|dt|utc|sp",
    "datum|zeit|stunde|heure|hora|fecha|tijd|날짜|일자|일시|시간|시각|검침일|日時|日付|時刻|时间|дата|время",
)
START = Words(
    "start|starts|starting|begin|beginning|from|hb|von|beginn|début|debut|inicio|van", "시작|開始|^start"
)
END = Words("end|ends|ending|ended|to|until|he|bis|ende|fin|tot", "종료|終了|^end(?:time|date)")
SUMMARY = Words(
    "(?:sub|grand )?totals?|sum|summe|gesamt|totaal|totale|average|avg|mean|max|maximum|min|minimum",
    "합계|소계|총계|평균|최대|최소|合計|合计|итого|^계$",
)
DOUBTFUL = Words("missing|invalid|substituted", "estimat|interpolat|ersatzwert|추정")

_SPELLINGS = [
    (r"kilo-? ?watts?|квт", "kw"),
    (r"mega-? ?watts?|мвт", "mw"),
    (r"\bwatts?|\bвт", "w"),
    (r"(?<=w)[-·⋅*. ]?(?:hours?|hrs?|h|ч)(?![a-z])", "h"),
    (r"wh ?/ ?h(?![a-z])", "w"),
]
_MULTIPLES = {
    "백만": 10**6, "百万": 10**6, "million": 10**6, "만": 10**4, "万": 10**4, "萬": 10**4,
    "천": 1000, "千": 1000, "thousand": 1000,
}  # fmt: skip
_UNIT = re.compile(r"[kmg]wh|kw(?![a-z])|(?<![a-z])(?:[mg]w|wh|w(?![/.]))(?![^\W\d])")


def units_in(text: str) -> list[str]:
    """The units of active energy or power that a text names."""
    text = split_words(text).replace("k wh", "kwh")
    for spelling, short in _SPELLINGS:
        text = re.sub(spelling, short, text)
    return list(dict.fromkeys(_UNIT_BY_LOWER_CASE[found] for found in _UNIT.findall(text)))


def multiple_in(text: str) -> int | None:
    """How many of its unit a text counts in, as 천kWh does. None if that is open, as in kWh x 1000."""
    text = text.casefold()
    words = "|".join(_MULTIPLES)
    if match := re.search(rf"(?<!\w)({words})(?:s of)? ?[kmg]?w", text):
        return _MULTIPLES[match[1]]
    before = rf"(?:(?:{words})|(?<![\d.])(?:1(?:,?0)+|000s?|10\^\d|0\.0*1) ?)[kmg]?w"
    return None if re.search(rf"{before}|(?<![a-z])[x×*] ?10", text) else 1


def unit_called(text: str) -> str | None:
    """The unit, if the text is nothing else."""
    return _UNIT_BY_LOWER_CASE.get(text.strip("()[] ").lower())
