"""The words that the reader knows. Only English settles a layout. Other words can only make the reader ask."""

from __future__ import annotations

import enum
import functools
import re


def _any(words: str) -> str:
    return f"(?:{'|'.join(words.split())})".replace("_", " ")


COUNTING = "first second third fourth fifth sixth seventh eighth ninth tenth eleventh twelfth".split()  # noqa: SIM905
NTH = rf"(?:(\d{{1,4}}) ?(?:st|nd|rd|th)|({'|'.join(COUNTING)}))"
CHOICE = _any("choice pref preference pick wish priority rank ranking")
AGENT = _any(
    "agent student pupil voter candidate applicant participant respondent responder person people member employee "
    "reviewer resident child camper intern user attendee volunteer worker"
)
ITEM = _any(
    "item project room topic house school college paper course class slot team group job task lab office dorm hall "
    "alternative object good place site cent(?:er|re) hospital company workshop session seminar activity club shift "
    "desk seat table day week track module elective supervisor advis[eo]r mentor position role thesis placement "
    "program(?:me)? department rotation unit section column col proj option partner roommate "
    "campus ward bed flat apartment building floor area region location station period block sport theme subject "
    "idea proposal plan offer design case study trip tour camp event book film movie game gift prize car route zone "
    "city town country clinic firm employer teacher tutor professor doctor machine server lecture tutorial man woman"
)
ITEM_NOUN = re.compile(rf"(?i)(?<![^\W\d_])(?:{ITEM}|{AGENT})(?:e?s)?(?![^\W\d_])")
RARELY_AGENTS = re.compile(r"(?i)(item|project|room|topic|paper|course|slot|task|shift)s?")
RANK_HEADING = re.compile(r"(?i)(\w+[ _])?(rank(ing)?|priority)([ _](no\.?|number|order))?:?")
SCORE_HEADING = re.compile(r"(?i)(\w+[ _])?(score|rating|points|utility|weight|bid|value):?")
# These can head items as well as ranks.
VAGUE_HEADING = re.compile(r"(?i)(choice|pref|preference|wish|order|position)([ _](no\.?|number|order))?:?")
ASKS_FOR_ORDER = re.compile(
    r"(?i)(\b|_)(rank(s|ed|ings?)?|(re)?order(ed)?|wish(es|list)?|prefs?|preferences?|choices?|priorit\w+)(\b|_)"
)
ASKS_FOR_TICKS = re.compile(r"(?i)\b((select|tick|check|choose|mark) (all|any)|that apply|(any|no particular) order)\b")
MEANS = r" ?(?:[-=:(]|is|being|means|for|as) ?(?:the |your )?"
ASKS_FOR_SCORES = re.compile(
    r"(?i)\b(?:rate|ratings?|scores?|stars|how (?:much|\w+ed|likely|keen|happy)|higher is better)\b"
    rf"|\b(?:[2-9]|\d\d+){MEANS}(?:most|best|highest|top|favou?rite)|\b[01]{MEANS}(?:least|worst|lowest)"
)
# A word that headings share is no hint of a foreign word for `choice` if they also share one of these.
ENGLISH = frozenset(("and", "for", "in", "of", "rank", "ranking", "score", "the", "to", "with"))
REFUSAL = re.compile(
    r"(?i)not (interested|wanted|ranked|acceptable|applicable)|unacceptable|unranked"
    r"|no (\w+ )?(choice|preference)|none of (these|the above)"
)
SUMMARY = re.compile(
    r"(?i)((grand|row|col|column) )?(totals?|sum|average|mean|m(in|ax)imum|(worst|best)[ -]case):?"
    r"|(row|col|column) m(in|ax)"
)
# A decision table has these beside its payoffs. In preferences they may be items.
BESIDE_PAYOFFS = re.compile(r"(?i)(probabilit(y|ies)|prob\.?|expected (value|payoff|profit|utility)|emv):?")
# A corner that may head the rows' names, and so may be followed by the columns' numbers.
HINT_OF_CORNER = re.compile(
    r"(?i)teams?|groups?|player|.*[/:].*|(?:schüler|teilnehmer|bewerber|spieler|kandidat)(?:in)?|(?:vor|nach)name|"
    r"(?:pré)?nom|[ée]l[èe]ve?|étudiante?|joueur|nombre|alum?n[oa]|estudi?ante|jugador|nome|studente|naam|leerling|"
    r"na[vm]n|nimi|oppilas|imię|uczeń|jméno|žák|név|isim|öğrenci|nama|siswa|jina|tên|όνομα|имя|ім'я|фио|фамилия|"
    r"ученик|студент|שם|الاسم|नाम|氏名|名前|生徒|姓名|学生|學生|이름|학생"
)
# Each may be a strategy's name, or may head a row of numeric labels.
QUANTITY = re.compile(
    r"(?i)(order|demand|supply|price|quantity|qty|year|size|stock|level|bid|state|scenario|strateg(y|ie)|action|"
    r"decision|payoff|player|plan|project|option)s?"
)
# A heading with one of these may ask for a choice, though it does not say which.
HINT_OF_CHOICE = re.compile(
    rf"(?i)^#\d|^{NTH}\b|\b(choice|pref|preference|pick|wish)\b"
    r"|wunsch|wahl\b|priorit|pr[äeé]f[eé]r[eéê]n|\bchoix|\bv(oe|œ)u|opci[oó]n|elecci[oó]n|opção|escolha|scelta|keuze|"
    r"voorkeur|ønske|önske|valg\b|wyb[oó]r|volba|valinta|toive|tercih|pilihan|выбор|вибір|приоритет|志望|希望|志愿|志願|지망"
)
# These hint at a choice only before a number, as in `Favourite 1`.
HINT_OF_PLACE = re.compile(r"(?i)\b(prio|platz|rang|val|fav(ou?rite?)?|top|selection|request|bid|vote)\W*\d")


class Meaning(enum.Enum):
    NAME = enum.auto()
    GIVEN_NAME = enum.auto()
    FAMILY_NAME = enum.auto()
    ID = enum.auto()
    ADDRESS = enum.auto()
    TIME = enum.auto()
    REMARK = enum.auto()
    DETAIL = enum.auto()  # another fact about the agent


ASKING = r"(?:\d+\. )?(?:(?:please )?(?:what is|what's|enter|type|write|give|state|select) )?(?:your )?"
OWNER = rf"(?:{AGENT}(?:'s)? ?)?"
DETAILS = _any(
    "age year year_of_study year_group semester grade grade_level gpa class gender major address zip zip_code "
    "post_?code score total_points language (?:phone|telephone|mobile|contact)(?:_number|_no\\.)?"
)
PATTERNS = {
    Meaning.ADDRESS: rf"{ASKING}(?:\w+ )?e-?mail(?: address)? ?\d?|user ?name",
    Meaning.GIVEN_NAME: rf"{ASKING}{OWNER}(?:first|given|fore) ?name",
    Meaning.FAMILY_NAME: rf"{ASKING}{OWNER}(?:last|family|sur) ?name",
    Meaning.NAME: rf"{ASKING}(?:{OWNER}(?:full ?|first and last )?names? ?\d?|name (?:of {AGENT}|and surname))"
    rf"|{AGENT}s?|who(?: are you)?",
    Meaning.TIME: r"time ?stamp|(?:(?:start|end|completion|submission|last modified|recorded) ?)?(?:time|date)"
    r"|submitted(?: at| on)?",
    Meaning.DETAIL: rf"{ASKING}{DETAILS}|how (?:many|old) .*",
    Meaning.ID: rf".*(?:\\.*| id\b.*| number| no\.| nr\.?)|{AGENT} ?(?:id|no|#)|id|#|no\.?|nr\.?|number|index"
    r"|rows?|items?",
    Meaning.REMARK: r"(?:any |other |additional |further |your )*(?:(?:comment|remark|note)s?|questions)"
    r"(?: (?:[&/-]|(?:about|and|for|from|here|if|on|optional|or|regarding|that|to|you)\b).*)?"
    r"|(?:feedback|points) - .*|quiz feedback|feedback|anything else.*|is there anything.*"
    r"|(?!(?:please )?(?:rank|order))(?:.* )?(?:why|reasons?|explain|justif\w+|motivation)\b.*",
}
# The first that matches is taken.
MEANINGS = re.compile("|".join(f"(?P<{meaning.name}>{pattern})" for meaning, pattern in PATTERNS.items()))


@functools.lru_cache(maxsize=2**12)
def meaning(heading: str) -> Meaning | None:
    """What a heading says of its column, if it is known to hold no preferences."""
    spaced = re.sub(r"(?<=[a-z])(?=I[Dd]\b)|_", " ", heading[:200].replace("’", "'"))
    plain = re.sub(r"(?<=.) ?\(.*\)|[ ?:*]+$", "", spaced).lower().rstrip(" ?:*")
    match = None if bracketed(heading) else MEANINGS.fullmatch(plain)
    return Meaning[match.lastgroup] if match and match.lastgroup else None


def bracketed(heading: str) -> tuple[str, str] | None:
    """The question and the row of a form's grid, which Google Forms writes as `Question [Row]`."""
    match = re.fullmatch(r"(|.*? )\[((?:[^\[\]]|\[[^\[\]]*\])+)\]", heading[-2000:]) if heading.endswith("]") else None
    return (match[1].strip(), match[2].strip()) if match else None


def _count(match: re.Match[str] | None) -> int | None:
    word = match and next(filter(None, match.groups())).lower()
    return None if not word else int(word) if word.isdecimal() else 1 if word == "top" else COUNTING.index(word) + 1


ORDINAL_CELL = re.compile(
    rf"(?i){NTH}(?:[ _-]?(?:{CHOICE}|place))?|{CHOICE}[ _]?#?(\d{{1,4}})|(top) choice"
    r"|(1)(?:st)?\W+(?:most|top|best|highest|first|favou?rite)(?: (?:preferred|wanted|choice|priority|preference))?\)?"
    r"|(?![01]\D)(\d{1,4})\w{0,2}\W+(?:least|last|worst|lowest)(?: (?:preferred|wanted|choice|priority|preference))?\)?"
)
CHOICE_HEADING = re.compile(
    rf"(?i)^(\d{{1,4}}) ?(?:st|nd|rd|th)\W*$|(?<![^\W_]){NTH}[ _-]?(?:[^\W\d]+ )?{CHOICE}(?![^\W\d_])"
    rf"|(?<![^\W\d_]){CHOICE}[ _-]?(?:#|no\.? ?|number )?(\d{{1,4}})(?!\d| ?(?:-|–|to) ?\d)"
    rf"|(?:^|#)(\d{{1,4}})\.?[ _]?{CHOICE}\W*$|\b(top) (?:[^\W\d]+ )?choice\b"
)


def ordinal(text: str) -> int | None:
    """The rank that a cell such as `2nd` or `Second choice` gives."""
    return _count(ORDINAL_CELL.fullmatch(text))


@functools.lru_cache(maxsize=2**12)
def choice(heading: str) -> int | None:
    """Which choice a heading such as `Project choice 2` or `What is your second choice?` asks for."""
    # `Lab is my first choice` is an answer.
    if meaning(heading) == Meaning.REMARK or re.search(r"(?i)\w (is|as|be|was|get) my\b", heading):
        return None
    if parts := bracketed(heading):
        return _count(CHOICE_HEADING.search(parts[1]))
    # `Second choice (not the same as your first choice)` asks for the second.
    return _count(CHOICE_HEADING.search(re.sub(r"(?<=.)\(.*\)", "", heading)) or CHOICE_HEADING.search(heading))


def heads_names(heading: str) -> bool:
    return meaning(heading) in (Meaning.NAME, Meaning.GIVEN_NAME, Meaning.FAMILY_NAME, Meaning.ID)


def heads_items(heading: str) -> bool:
    """Whether it is like `Project`, `Course name` or `RoomID`."""
    return bool(re.fullmatch(rf"(?i){ITEM}s?(?:[ _]?(?:id|name|title|code|number|no\.?))?:?", heading))


def stem(text: str) -> str:
    """The text without its number, so that `Wunsch 1` and `Wunsch 2` agree, as do `1er choix` and `2e choix`."""
    return re.sub(rf"\d+(?:[^\W\d]{{1,3}}(?= ))?|\b(?:{'|'.join(COUNTING)})\b|[\W_]", "", text.lower())
