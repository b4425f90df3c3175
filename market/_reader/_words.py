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
# OBIS codes have 1 for import, 2 for export, and 3 to 8 for reactive energy.
_OBIS = r"(?<![\d.]){}\.(?:8|29|5|9)\.\d"
GRID_IMPORT = Words(
    "import|imported|imports|delivered|from (?:the )?grid|purchased|bought",
    r"(?<!\w)(?:[apew]\+|\+[apew])(?!\w)|bezug|afname|(?<!terug)levering|prelev|prélev|soutir|pobr|odběr|"
    "순방향|수전|買電|" + _OBIS.format(1),
)
GRID_EXPORT = Words(
    "received|reverse|returned|return|ret|feed.?in|fed.?in|to (?:the )?grid|surplus|sold|outflow|backfeed|"
    "såld|solgt|myynti|salg|spill|revente|venta|verkauf|salientes?|cedut[ao]|sent out|til+ (?:nät|nett)|"
    "negative active",
    r"(?<![\w-])(?:(?:[apew]|ea|[km]?wh)[-−]|[-−][apew])(?![\w-])|(?:energy|energie|wh) ?\([-−]\)|"
    r"(?:ü|ue)berschuss|visszatápl|přetok|отдач|上网|잉여|余剰|eksport|export|inje[ckç]|inyec|einspeis|teruglever|"
    "r(?:ü|ue)cklief|r(?:ü|ue)ckspeis|vertid|excedent|immess|immission|odda[nj]|dodávk|inmat|역방향|역송|송전|"
    "売電|逆潮|反向|" + _OBIS.format(2),
)
GENERATION = Words("solar|pv", "genera[td]|produ[ckçz]|tuotanto|erzeug|opwek|discharg|발전|発電")
CONSUMPTION = Words(
    "load|usage|use|demand", "consum|consomm|verbrauch|verbruik|kulutus|forbru|förbruk|사용량"
)
SELF_CONSUMPTION = Words("self.?consum[a-z]*", "autocons|eigenverbr|자가소비|自家消費")
NET = Words("net|netted|saldo|neto|neta")
# Words for import and export that mean so only beside each other. Alone, Lieferung is what a supplier
# delivers, and Spain's AE is import beside AS but export beside AI.
FLOW_PAIRS = [
    (Words(imported), Words(exported))
    for imported, exported in (
        ("[a-z]*bezug", "[a-z]*lieferung"),
        ("ai", "ae"),
        ("ae", "as"),
        ("del", "rec"),
        ("in", "out"),
        (r"e\d", r"b\d"),
        ("^d$", "^r$"),
    )
]
# Alone, these are export in some files and import in others.
EITHER_FLOW = Words(r"rec|out|outgoing|abgabe|ausspeisung|b\d")
MULTIPLIER = Words(
    "multiplier|mult|(?:meter|scale|scaling|ct) (?:constant|factor|ratio)|^fa[ck]tor$",
    "wandlerfaktor|wandlerkonstante|mnożn|배수|배율|乗率|倍率",
)
# A title's cell that is nothing but the name of a channel.
CHANNEL_MARK = re.compile(
    r"[APQR] ?[-+]|[-+][APQR]|(?:1-\d+:)?[1-8]\.(?:8|29|5|9)\.\d|k?varh?|Bezug|Einspeisung|"
    "Consommation|Production|Injection|"
    r"(?:channel|(?:flow )?direction|flow|register): ?(?:export|received|reverse|generation|A-)|"
    r"(?:[\w ]{1,25}: ?)?(?:(?:active )?energy (?:export|exported|received|returned)|"
    r"surplus generation|feed-?in|"
    r"(?:export|exported|received|returned) (?:active )?energy|\w*einspeisung|teruglevering)",
    re.IGNORECASE,
)
PHASE = re.compile(
    r"\b(?:(?:phase|fase|ph)[ -]?[abcrstuvwy123]|l[123]|(?:[abcrstuvwy]|red|yellow|blue)[ -]?phase|"
    r"[abc](?= (?:total )?act))\b|\([abc]\)|"
    r"\b[abcrst][상相]"
)
TARIFF = re.compile(
    r"\b(?:(?:t|p|f|tou|tarif[af]?|tarief|rate|zone|strefa|tier|periodo?) ?\d|"
    r"(?:tariff|rate) [a-f]|päivä|yö|höglast|låglast|"
    r"(?:(?:super|on|off|mid|semi|part|partial|critical)[- ]?)*peak|shoulder|controlled load|"
    r"day|night|evening|weekend|high|low|normal|standard|economy|ht|nt|vt|mt|hp[hb]?|hc[hb]?|tag|nacht|dag|dal|"
    r"piek|hoog|laag|normaal|jour|nuit|pleines?|creuses?|punta|llano|valle|ponta|cheias?|vazio|"
    r"(?:hoch|nieder|haupt|neben)tarif)\b|(?<=[12]\.8\.)[1-9]|경부하|중간부하|최대부하|주간|야간|심야|昼間|夜間"
)
UNIT_LABEL = Words(
    "units?|uom|u/m|unit[eéà]|measure", "einheit|eenheid|enhe[dt]|unidad|jednotk|yksikk|단위|単位|单位"
)
STATUS = Words(
    "flags?|season|saison|tou|state|stat|qual|kz|day ?type|read ?type|estimated|version|revision",
    "status|statut|qualit|kvalit|kwalit|calidad|kennz|valid|jahreszeit|계절|상태",
)
FREE_TEXT = Words(
    "name|address|customer|company|site|plan|notes?|comments?|remarks?|source|building|location|schedule",
    "adresse|naam|bemerk|이름|주소|비고",
)
NOT_LOAD = Words(
    "[km]?va?rh?|[km]?vah?|pf|factor|cost|costs|price|rate|charge|charges|tariff|eur|usd|gbp|krw|temp|"
    "volts?|amps?|current(?! (?:use|usage|demand|load|power))|hz|therms?|ccf|m3|gas|water|humidity|percent|"
    "contracted|contract (?:demand|power|capacity|kw)|forecast",
    "reactiv|réactiv|apparent|blind|voltage|intensity|frequen|temperat|co2|carbon|emission|preis|kosten|prix|"
    r"(?<!\w)(?:[qr][ic]?[-+]|[-+][qr])(?!\w)|(?<![\d.])[3-8]\.(?:8|29)\.\d|"
    "[$€£₩¥%°]|무효|피상|역률|요금|단가|전압|전류|탄소|온도|기온|계약전력|예측",
)
EXTREME = Words(r"max|maximum|(?<!\d)(?<!\d[- ])min|minimum|(?:on|off)?peak", "최대|최소|最大|最小")
IDENTIFIER = Words(
    "id|no|nr|number|serial|account|mpan|nmi|ean|"
    "channel|code|status|quality|flag|row|year|month|day|weekday|unnamed",
    "번호|코드|배수|#",
)
REGISTER = Words(
    "register|index|counter|odometer|meter read(?:ing)?|lifetime|total",
    r"(?<![\d.])[12]\.8\.\d|cumul|accumul|zählerstand|zaehlerstand|meterstand|누적|지침|積算|показани",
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

DURATION = Words("duration|length|resolution|interval|pas|step", "dauer|durée|duur")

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
