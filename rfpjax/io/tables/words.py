"""The words that the reader knows. Only English settles a layout. Other words can only make the reader ask."""

from __future__ import annotations

import collections
import enum
import functools
import re
from typing import NamedTuple


def _any(words: str) -> str:
    return f"(?:{'|'.join(words.split())})".replace("_", " ")


# Cells

COUNTING = "first second third fourth fifth sixth seventh eighth ninth tenth eleventh twelfth".split()  # noqa: SIM905
NTH = rf"(?:(\d{{1,4}}) ?(?:st|nd|rd|th)|({'|'.join(COUNTING)}))"
CHOICE = _any("choice pref preference pick wish priority rank ranking")
ORDINAL = re.compile(
    rf"(?i){NTH}(?:[ _-]?(?:{CHOICE}|place))?|{CHOICE}[ _]?#?(\d{{1,4}})|(top) choice"
    r"|(1)(?:st)?\W+(?:most|top|best|highest|first|favou?rite)(?: (?:preferred|wanted|choice|priority|preference))?\)?"
    r"|(?![01]\D)(\d{1,4})\w{0,2}\W+(?:least|last|worst|lowest)(?: (?:preferred|wanted|choice|priority|preference))?\)?"
)
REFUSAL = re.compile(
    r"(?i)not (interested|wanted|ranked|acceptable|applicable)|unacceptable|unranked"
    r"|no (\w+ )?(choice|preference)|none of (these|the above)|(i )?(don['’]?t|do not) (mind|care)"
    r"|(-+ ?)?(please )?(select|choose)( one| an option)?( ?-+|\.{3}|…)|please (select|choose)"
)
SPREADSHEET_ERROR = re.compile(r"#(REF!|VALUE!|NAME\?|DIV/0!|NUM!|NULL!|ERROR!|SPILL!)")
SUMMARY = re.compile(
    r"(?i)((grand|row|col|column) )?(totals?|sum|average|mean|m(in|ax)im(um|a)|(worst|best)[ -]case):?"
    r"|(row|col|column)\.? m(in|ax)s?|maximin|minimax|security level"
)
# A decision table has these beside its payoffs. In preferences they may be items.
BESIDE_PAYOFFS = re.compile(
    r"(?i)(probabilit(y|ies)|prob\.?|pr?\([^\W\d][^)]+\)|expected (value|payoff|profit|utility)|emv):?"
)
BESIDE_WISHES = re.compile(
    r"(?i)((no\.|number) of |available )?(capacit(y|ies)|places|seats|slots|spots|spaces|quota|limit)( available)?:?"
    r"|max(\.|imum)? (no\.|number|size|places|students|pupils|people|participants)\b.*"
)
# Headings that say what their column holds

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
# These say nothing of their column. They only show that a heading is English, and is no word for `choice`.
OTHER_NOUN = _any(
    "player family tenant guest kid friend customer buyer seller bidder nurse driver boy girl judge mentee trainee "
    "athlete singer owner household staff studio kitchen bedroom suite cabin cottage villa tent lodge loft wing garden "
    "plot court pitch lane stall booth bay locker cubicle bench view venue space post duty chore month weekend night "
    "morning afternoon evening grade band choir squad crew cohort stream lesson exam problem challenge exercise "
    "article chapter poster talk panel committee play song piece dish meal cake toy present product model brand bundle "
    "package truck bus boat farm shop store branch plant factory district county island park beach hotel hostel"
)
PLAIN_NOUN = re.compile(rf"(?i)(?:\w+ )?{OTHER_NOUN}s?[ _#]?\d*")
ITEM_HEADING = re.compile(rf"(?i){ITEM}s?(?:[ _]?(?:id|name|title|code|number|no\.?))?:?")
# `Plan B` and `Option B` may ask for a second choice.
LETTERED_ITEM = re.compile(rf"(?i)(?!plan|option|alternative)(?:(?:{ITEM}|{OTHER_NOUN})[ _])?[a-z]")
RARELY_AGENTS = re.compile(r"(?i)(item|project|room|topic|paper|course|slot|task|shift)s?")
RANK_HEADING = re.compile(r"(?i)(\w+[ _])?(rank(ing)?|priority)([ _](no\.?|number|order))?:?")
SCORE_HEADING = re.compile(r"(?i)(\w+[ _])?(score|rating|points|utility|weight|bid|value):?")
# These can head items as well as ranks.
VAGUE_HEADING = re.compile(r"(?i)(choice|pref|preference|wish|order|position)([ _](no\.?|number|order))?:?")
CHOICE_HEADING = re.compile(
    rf"(?i)^(\d{{1,4}}) ?(?:st|nd|rd|th)\W*$|(?<![^\W_]){NTH}[ _-]?(?:[^\W\d]+ )?{CHOICE}(?![^\W\d_])"
    rf"|(?<![^\W\d_]){CHOICE}[ _-]?(?:#|no\.? ?|number )?(\d{{1,4}})(?!\d| ?(?:-|–|to) ?\d)"
    rf"|(?:^|#)(\d{{1,4}})\.?[ _]?{CHOICE}\W*$|\b(top) (?:[^\W\d]+ )?choice\b"
)
ENTRY_HEADING = re.compile(r"(?i)payoff|value|utility|entry")
NUMBERING = re.compile(r"(?i)#|id|no\.|nr\.?|number")
PLACES = re.compile(r"(?i)capacit|places|seats|slots|spots|spaces|quota|\bmax")
ASKS_FOR_RANKING = re.compile(r"(?i)(\b|_)(rank(s|ed|ings?)?|(re)?order(ed)?|drag|priorit\w+)(\b|_)")
ASKS_FOR_ORDER = re.compile(rf"{ASKS_FOR_RANKING.pattern}|(\b|_)(wish(es|list)?|prefs?|preferences?|choices?)(\b|_)")
ASKS_FOR_TICKS = re.compile(r"(?i)\b((select|tick|check|choose|mark) (all|any)|that apply|(any|no particular) order)\b")
MEANS = r" ?(?:[-=:(]|is|being|means|for|as) ?(?:the |your )?"
GOOD, BAD = _any("most best high(?:est)? top favou?rite first love"), _any("least worst low(?:est)? last")
WORST_FIRST = re.compile(rf"(?i)\b{BAD}\b[^.?]{{0,30}}\bto\b[^.?]{{0,12}}\b{GOOD}\b|\b(worst|least \w+) first")
ONE_IS_BEST = re.compile(rf"(?i)\b1{MEANS}{GOOD}|\b{GOOD}( \w+)? \(1\)")
ASKS_FOR_SCORES = re.compile(
    rf"{WORST_FIRST.pattern}|\b(?:rate|ratings?|scores?|stars|points|level of|how (?:much|\w+ed|likely|keen|happy))\b"
    rf"|\bhigher is better|\b(?:[2-9]|\d\d+){MEANS}{GOOD}|\b[01]{MEANS}{BAD}"
)


class Meaning(enum.Enum):
    NAME = enum.auto()
    GIVEN_NAME = enum.auto()
    FAMILY_NAME = enum.auto()
    ID = enum.auto()
    DETAIL = enum.auto()  # another fact about the agent or the response
    REMARK = enum.auto()


ASKING = (
    r"(?:\d+\. |\w+[!,] |name - )?(?:(?:please )?(?:what is|what's|enter|type|write|give|state|select) )?(?:your )?"
)
OWNER = rf"(?:{AGENT}(?:'s)? ?)?"
OWNED_NAME = re.compile(rf"(?i)\b{AGENT}['’]s .*name")
DETAILS = _any(
    r"age year year_of_study year_group semester grade grade_level gpa class gender address zip zip_code post_?code "
    r"score total_points (?:phone|telephone|mobile|contact)(?:_number|_no\.)? (?:\w+_)?e-?mail(?:_address)?_?\d? "
    r"user_?name time_?stamp (?:(?:start|end|completion|submission|last_modified|recorded)_?)?(?:time|date) "
    r"(?:location_)?(?:latitude|longitude) submitted(?:_at|_on)? how_(?:many|old)_.*"
)
# The first that matches is taken.
MEANINGS = {
    Meaning.DETAIL: rf"{ASKING}{DETAILS}",
    Meaning.GIVEN_NAME: rf"{ASKING}{OWNER}(?:first|given|fore) ?name",
    Meaning.FAMILY_NAME: rf"{ASKING}{OWNER}(?:last|family|sur) ?name",
    Meaning.NAME: rf"{ASKING}(?:{OWNER}(?:full ?|first and last )?names? ?\d?|name (?:of {AGENT}|and surname))"
    rf"|{AGENT}s?|who(?: are you)?",
    Meaning.ID: rf"(?:.* )?(?:id|number|no\.|nr\.?)|#|{AGENT} ?(?:id|no|nr\.?|#)",
    Meaning.REMARK: r"(?:any |other |additional |further |your )*(?:(?:comment|remark|note)s?|questions)"
    r"(?: (?:[&/-]|(?:about|and|for|from|here|if|on|optional|or|regarding|that|to|you)\b).*)?"
    r"|(?:feedback|points) - .*|quiz feedback|feedback|anything else.*|is there anything.*"
    r"|(?!(?:please )?(?:rank|order))(?:.* )?(?:why|reasons?|explain|justif\w+|motivation)\b.*",
}
# These head IDs only in the first column. Elsewhere `No` may be an item.
CORNER = r".*(?:\\.*| id\b.*)|no|index|rows?|items?"

# Hints, which lead only to a stop or a note

HINT_OF_NAMES = re.compile(
    r"(?i)(?:schüler|teilnehmer|bewerber|spieler|kandidat)(?:in)?|(?:vor|nach)name|(?:pré)?nom|[ée]l[èe]ve?|"
    r"étudiante?|joueur|nombre|alum?n[oa]|estudi?ante|jugador|nome|studente|"
    r"naam|leerling|na[vm]n|nimi|oppilas|imię|uczeń|jméno|žák|név|isim|öğrenci|nama|siswa|jina|tên|όνομα|имя|ім'я|фио|"
    r"фамилия|ученик|студент|שם|الاسم|नाम|氏名|名前|生徒|姓名|学生|學生|이름|학생"
)
# A corner that may be followed by the columns' numbers.
HINT_OF_CORNER = re.compile(rf"{HINT_OF_NAMES.pattern}|teams?|groups?|players?|plans?|bids?|stock|.*[/:].*")
# A corner that may be followed by amounts, as in `Demand, 100, 250`.
HINT_OF_AMOUNTS = re.compile(
    r"(?i)(order|demand|supply|price|quantity|qty|year|size|level|state|scenario|strateg(y|ie)|action|decision|"
    r"alternative|payoff|project|option)s?"
)
# In any language: `1-5`, or `5 = …`.
HINT_OF_SCALE = re.compile(r"\d ?(?:[=:]|(?:-|–|to) ?\d)")
# A strategy may be called so too.
HINT_OF_SUMMARY = re.compile(r"(?i)(min|max|worst|best|ev|[pq]\*?|mix(ture)?|chances?|weights?|likelihood)[.:]?")
# A heading that may ask for a choice, though it does not say which.
HINT_OF_CHOICE = re.compile(
    rf"(?i)^#\d|^{NTH}\b(?! (floor|year|grade|half|quarter|term|row|language)\b)"
    r"|\b(choice|pref|preference|preferred|pick|wish|fav(ou?rite?)?|backup|fallback|reserve)\b"
    r"|\b(prio|platz|rang|val|top|selection|request|bid|vote)\W*\d"
    r"|^(erste|zweite|premi[eè]re?|deuxième|prim(eir|er)?[ao]|se[cg][ou]nd[aeo]|eerste|tweede|перв\w+|втор\w+)[rs]?$"
    r"|wunsch|wahl\b|priorit|pr[äeé]f[eé]r[eéê]n|\bchoix|\bv(oe|œ)u|opci[oó]n|elecci[oó]n|opção|escolha|scelta|keuze|"
    r"voorkeur|ønske|önske|valg\b|wyb[oó]r|volba|valinta|toive|tercih|pilihan|выбор|вибір|приоритет|志望|希望|志愿|志願|지망"
)
# Numbered, these are likelier to head items than choices.
HINT_OF_ITEM = re.compile(
    r"(?i)pro(jekt|jet|jeto|yecto|getto)|gr(upp[eo]|oupe|upo)|th?[eè]m[ae]|sujet|atelier|raum|salle|[ck]o?urso?"
)
HINT_OF_TITLE = re.compile(
    r"(?i)\b(table|matrix|game|payoffs|results|ranks|rankings|scores|wishes|preferences|data|year|term|week)\b"
)
# A word that headings share is no hint of a foreign word for `choice` if they also share one of these.
ENGLISH = frozenset(("and", "for", "in", "of", "rank", "ranking", "score", "the", "to", "with"))


class Heading(NamedTuple):
    text: str
    subject: str  # the text without its question
    question: str | None = None  # of the form's grid that it belongs to, which Google writes as `Question [Subject]`
    choice: int | None = None  # which choice it asks for, as `What is your second choice?` does
    meaning: Meaning | None = None  # what else it is known to ask for

    @property
    def heads_names(self) -> bool:
        return self.meaning not in (None, Meaning.DETAIL, Meaning.REMARK)


@functools.lru_cache(maxsize=2**14)
def heading(text: str, is_first: bool = False) -> Heading:
    if parts := _question_and_subject(text[-2000:]):
        return Heading(text, parts[1], parts[0], _count(CHOICE_HEADING.search(parts[1])))
    spaced = re.sub(r"(?<=[a-z])(?=I[Dd]\b)|_", " ", text[:200].replace("’", "'"))
    plain = re.sub(r"(?<=.) ?\(.*\)", "", spaced).lower().rstrip(" ?:*")
    meaning = next((meaning for meaning, pattern in MEANINGS.items() if re.fullmatch(pattern, plain)), None)
    # `Second choice (not your first choice)` asks for the second, and `Lab is my first choice` is an answer.
    asked = re.sub(r"(?i)^if [^,]*, ?", "", text)  # `If your first choice is full, …` asks for a later one.
    choice = _count(CHOICE_HEADING.search(re.sub(r"(?<=.)\(.*\)", "", asked)) or CHOICE_HEADING.search(asked))
    is_about_one = re.search(r"(?i)\w (is|as|be|was|get) my\b|^(did|were|was) ", text)
    if choice and meaning != Meaning.REMARK and not is_about_one:
        return Heading(text, text, choice=choice)
    return Heading(text, text, meaning=meaning or (Meaning.ID if is_first and re.fullmatch(CORNER, plain) else None))


def headings(texts: list[str]) -> list[Heading]:
    """Of a whole header. A dash parts a question from its subject only where the question has others."""
    found = [heading(text, k == 0 and len(texts) > 1) for k, text in enumerate(texts)]
    counts = collections.Counter(own.question for own in found)
    lone = [own for own in found if own.question and counts[own.question] == 1 and not own.text.endswith("]")]
    return [Heading(own.text, own.text, choice=own.choice) if own in lone else own for own in found]


def _question_and_subject(text: str) -> tuple[str, str] | None:
    """Google writes `Question [Subject]`, but `Room [A]` is one item. Other tools write `Rank them - Subject`."""
    parts = re.fullmatch(r"(|.*? )\[((?:[^\[\]]|\[[^\[\]]*\])+)\]", text) if text.endswith("]") else None
    if parts:
        return None if re.fullmatch(f"(?i){ITEM} ", parts[1]) else (parts[1].strip(), parts[2].strip())
    parts = re.fullmatch(r"(?!Feedback - |Points - )(.+)(?: - |>>|->)(.+)", text)
    is_grid = parts and ASKS_FOR_RANKING.search(parts[1]) and not CHOICE_HEADING.search(parts[1])
    return (parts[1].strip(), parts[2].strip()) if parts and is_grid else None


def rating(text: str, is_alone: bool = False) -> str:
    """The words by which a text asks for higher numbers to be better, if any. A heading may stand alone over them."""
    found = ASKS_FOR_SCORES.search(text) or (SCORE_HEADING.fullmatch(text) if is_alone else None)
    return found[0] if found and not ONE_IS_BEST.search(text) else ""


def ordinal(text: str) -> int | None:
    """The rank that a cell such as `2nd` or `Second choice` gives."""
    return _count(ORDINAL.fullmatch(text))


def _count(match: re.Match[str] | None) -> int | None:
    word = match and next(filter(None, match.groups())).lower()
    return None if not word else int(word) if word.isdecimal() else 1 if word == "top" else COUNTING.index(word) + 1


def stem(text: str) -> str:
    """The text without its number, so that `Wunsch 1` and `Wunsch 2` agree, as do `1er choix` and `2e choix`."""
    return re.sub(rf"\d+(?:[^\W\d]{{1,3}}(?= ))?|\b(?:{'|'.join(COUNTING)})\b|[\W_]", "", text.lower())
