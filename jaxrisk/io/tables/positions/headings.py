"""What the heading of a column says: the role of its cells, their currency and their scale."""

import re
import unicodedata

from jaxrisk.io.tables.parse.shapes import CURRENCY

# Words for a multiple, with its power of ten.
_POWERS = {
    3: r"k|thousands?|tsd|tausend|milliers?",
    6: r"m|mm|mn|mln|mio|mill?|millions?|millionen",
    9: r"b|bn|bln|mrd|mds?|billions?|milliarden|milliards?",
}
MULTIPLE = "|".join(_POWERS.values())
_MONEY = r"usd|eur|gbp|chf|jpy|cad|aud|sek|nok|dkk"
_CURRENCY_WORD = re.compile(r"(?:us )?dollars?|euros?|pounds?|francs?|yen")
_BASE = r"base|reporting|converted|home|basis"
_FILLER = re.compile(rf"\b(?:in|en|of|de|d|x|the|ccy|currency|local|{_BASE}|{MULTIPLE})\b")
_OF = r"(security|instrument|asset|stock|company|position|holding|fund|product|issuer|risk)?"
_WORTH = r"((market|mkt|fair|present)?val(ue)?|mv|mtm|exposure|notional(value|amount)?)s?"
_SIZE = rf"({_WORTH}|positions?|amount)?"
# Without case, accents, spaces and units. Earlier patterns of a role are preferred to later ones.
_HEADINGS = {
    "name": [
        rf"{_OF}(bloomberg|bbg|yahoo)?(ticker(symbol)?|symbole?)s?|ric|kurzel|mnemo(nique)?",
        rf"{_OF}names?|(asset|stock|instrument|underlying|equity|holding|position|titre|actif)s?"
        r"|security|securities|company|riskfactor|risk|wertpapier|bezeichnung|titel|aktie|nom"
        r"|libelle|valeur|nombre|nome",
        rf"{_OF}(code|id|identifier|description)|isin|cusip|sedol|wkn|fund|issuer|index|product",
    ],
    "value": [
        rf"(sum)?(net|total|current|signed|position|holding|delta)?{_WORTH}|(markt|kurs|gesamt)?wert"
        r"|valeur(marche|marchande|boursiere)?|valorisation|exposition|valore?",
        # These may also count units, as may a heading that is nothing but a currency.
        r"(net)?(amount|amt|position(size)?|holding|balance)s?|net|size|betrag|bestand|montant"
        r"|encours",
    ],
    "group": [
        r"(group|groupe|gruppe|grupo)s?(name)?",
        r"(trading)?desks?(name)?",
        r"(trading)?books?(name)?|(handels)?buch",
        r"(sub)?(portfolio|portefeuille|strategy|strategie)(name)?",
        r"(gics)?(sector|sektor|secteur)|branche|assetclass|anlageklasse|category|kategorie"
        r"|categorie|businessunit|team|abteilung",
    ],
    "side": [r"side|direction|longshort|longorshort|ls|buysell|bs|sign|richtung|seite|sens|drcr"],
    "long": [rf"{_SIZE}longs?{_SIZE}"],
    "short": [rf"{_SIZE}shorts?{_SIZE}|isshort|shortflag"],
    "currency": [
        r"(local|trade|price|position|security)?(currency|ccy|curr?|crncy|wahrung|devise)"
    ],
    "date": [
        r"(asof|asat|position|report|valuation|value|business|snapshot|cob|run)?(date|dt|day)|asof"
        r"|asat|cob|datum|stichtag|snapshot|period|month|quarter|year|time(stamp)?"
    ],
    "quantity": [
        r".*(quantity|qty|quantite|anzahl|stuck|stueck|menge).*|nominal|lots"
        r"|(no|number|num)?(shares|units|contracts)(held)?|.*(shares|units|contracts)"
    ],
    "weight": [r".*(weight|percent|pct|prozent|gewicht|anteil|poids).*|wgt|wt|allocation|share"],
    "price": [r".*(price|preis|prix).*|px(last)?|last|close|(aktueller)?kurs|cours"],
    "other date": [
        r".*(matur|expir|trade|purchase|acqui|settle|open|issue|coupon|entry|start|kauf|fallig"
        r"|echeance).*"
    ],
}
ROLES = tuple(_HEADINGS)
_MAY_COUNT = re.compile(r"position|holding|size|bestand")


def _words(text: str) -> str:
    """Text as lower-case words without accents, with a currency as "$" and a scale set apart."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z][a-z]|[A-Z]{3})", " ", text.replace("%", " percent "))
    text = re.sub(rf"\b(?:T(?=[A-Z€])|[kK])((?i:{_MONEY})\b|€)", r" k \1", text)  # TEUR, kCHF
    text = re.sub(rf"(?i)\b(m?)({_MONEY})({MULTIPLE})?\b", r" \1 \2 \3 ", text.replace("_", " "))
    text = re.sub(r"(?<![\d.,])(?:1[,.' ]?)?000[,.' ]?000s?(?![,.]?\d)", " million ", text)
    text = re.sub(r"(?<![\d.,])(?:1[,.' ]?)?000s?(?![,.]?\d)", " thousand ", text)
    text = re.sub(r"\b100s\b", "hundreds", text)  # so that it is not dropped like a year
    text = CURRENCY.sub(" $ ", CURRENCY.sub(" $ ", text).upper()).lower()
    plain = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    words = re.findall(r"[^\W\d_]+|\$", plain)
    return " ".join("$" if _CURRENCY_WORD.fullmatch(word) else word for word in words)


def rank(role: str, heading: str) -> int | None:
    """How usual a heading is for a role, from 0 for the clearest; None if it is not one of its."""
    words = _words(heading)
    whole, bare = (re.sub(r"[ $]", "", each) for each in (words, _FILLER.sub("", words)))
    if role == "value" and "$" in words and not bare:
        return 1
    patterns = enumerate(_HEADINGS[role])
    return next((k for k, p in patterns if re.fullmatch(p, whole) or re.fullmatch(p, bare)), None)


def is_named(role: str, heading: str) -> bool:
    """Whether a heading is one of those that are usual for a role."""
    return rank(role, heading) is not None


def may_count_units(heading: str) -> bool:
    """Whether a heading of values is as usual for a number of shares, like 'Position'."""
    words = _words(heading)
    return bool(_MAY_COUNT.search(words)) and not re.search(rf"\$|{_WORTH}", words)


def says_money(heading: str) -> bool:
    """Whether a heading leaves no doubt that its numbers are money, unlike 'Amount' or 'Long'."""
    return rank("value", heading) == 0 or bool(re.search(rf"\$|{_WORTH}", _words(heading)))


def names_one_currency(heading: str) -> bool:
    """Whether a heading says that its amounts are all in one currency, like 'Value (USD)'."""
    return bool(re.search(rf"\$|\b(?:{_BASE})\b", _words(heading)))


def power_of(word: str) -> int:
    """The power of ten that a word like 'k' or 'millions' stands for, or 0."""
    return next((k for k, words in _POWERS.items() if re.fullmatch(words, word.lower())), 0)


def scale_of(heading: str) -> int:
    """The power of ten of a column's unit: 3 for 'MV ($000)', and 0 if the heading has none.

    In 'Fund B', 'Value B' or 'Exposure 3M' the letter is no unit.
    """
    words = _words(re.sub(r"(?<=\d)[A-Za-z]\b(?<!00s)", "", heading)).split()
    is_stated = states_scale(heading)
    is_usual = any(is_named(role, heading) for role in ("value", "long", "short"))
    units = (w for w in words if is_stated or len(w) > len("mio") or (is_usual and w != "b"))
    return max(map(power_of, units), default=0)


def states_scale(text: str) -> bool:
    """Whether a title or a footnote gives a unit, like 'in thousands', but not like '$5m'."""
    words = _words(re.sub(r"(?<![\d,.'])(?!1?[,.']?000)\d[\d,.]*", " number ", text))
    pattern = rf"(?:\bin|\ben|\$) (?:{MULTIPLE})\b|(?<!number )\b(?:{MULTIPLE}) (?:of |d )?\$"
    return bool(re.search(pattern, words) or re.fullmatch(MULTIPLE, words))


def is_unit(text: str) -> bool:
    """Whether a cell is nothing but a unit, like 'EUR', '(in thousands)', '%' or 'shares'."""
    words = _words(text)
    rest = re.sub(r"[ $]|percent|shares|units", "", _FILLER.sub("", words))
    return bool(words) and not rest and not re.search(r"[2-9]|^\W*1", text)
