"""Syntax errors in the user's words."""

import re
import unicodedata

from lark import UnexpectedCharacters, UnexpectedInput, UnexpectedToken

from mrdsl.errors import Fault, nearest
from mrdsl.language.syntax.statements import Statement

FORMS = {
    "states": "List states as `alive, dead`, and name a set as `alive = young, adult`.",
    "parameters": "Write `names : type ~ formula`, as in `phi : probability ~ time`.",
    "entry": "Write `states : weight`, as in `alive : b`; or, under first_capture, `CODE -> state`.",
    "transitions": "Write `sources -> targets : weight`, as in `alive -> dead : 1 - phi`.",
    "observations": "Write `states -> codes : weight`, as in `alive -> 1 : p`.",
    "constraints": "Write `parameter = value`, as in `p[time = 1] = p[time = 2]`.",
    "priors": "Write `parameter ~ Distribution(...)`, as in `phi ~ Beta(2, 2)`.",
    "derived": "Write `name = expression`, as in `N = count(alive)`.",
    "likelihood": "Write `sample_size = captures`, `constants = none` or `censoring = followed`.",
    "needs": "Write `needs sessions`, on a line of its own.",
    "model": "Write `model NAME`, or `model NAME extends OTHER`.",
    "let": "Write `let name = expression`, or `let name(x) = expression`.",
    "header": "A block opens as in `transitions survival {` or `entry removal(pool = n + 300) {`.",
    "--set": "Give a formula, as in 'phi ~ sex + time', or a constraint, as in 'p[time = 1] = p[time = 2]'.",
}

# Habits from other languages, and what to write instead.
_HABITS = (
    (r"\*\*", "A power is written with ^, as in `phi ^ dt`."),
    (r"<-", "Write `=` to define something, and `->` for an edge."),
    (r"=>|-->|- >|—>", "An arrow is written `->`."),
    (r"&", "Comparisons give 0 or 1, so multiply them for 'and': `(t > 1) * (t < 5)`."),
    (r"//|/\*|^%", "A comment starts with #."),
    (r"^let\b", "A `let` stands outside all blocks."),
    (r"^[-+*/^]|[-+*/^,]$", "A statement ends with its line. To run on, put the expression in parentheses."),
    (r":.*\d,\d[^)]*$|=\s*\d+,\d+$", "Write decimals with a point, as in 0.5."),
)


def complaint(error: UnexpectedInput, statement: Statement, form: str) -> Fault:
    """`form` is the key in FORMS of what the statement should have been."""
    habits = (advice for pattern, advice in _HABITS if re.search(pattern, statement.outline[:500]))
    remedy = next((advice for advice in habits if form != "let" or "`let`" not in advice), FORMS[form])
    if isinstance(error, UnexpectedToken) and error.token.type == "$END":
        return Fault("this statement stops too soon", statement.span(len(statement.text), 1), remedy)
    at = error.pos_in_stream or 0
    found = statement.text[at]
    if isinstance(error, UnexpectedToken):
        found = re.split(r"\s", str(error.token))[0][:40]
    span = statement.span(at, len(found))
    if found in "\"'“„‘":
        return Fault("this quotation mark is never closed", span, "Close it on the same line.")
    if not found.isprintable():
        name = unicodedata.name(found[0], f"U+{ord(found[0]):04X}").lower()
        return Fault(f"there is an invisible character here ({name})", span, "Delete it, or type the line again.")
    before = statement.outline[:at].rstrip()
    if form in ("observations", "entry") and found in "+-.*?/" and ":" not in before:
        remedy = 'A code that is not a word or a number goes in quotes, as in "+-". `.` is never a code.'
    elif found == "=" and before.count("(") > before.count(")") and form != "header":
        remedy = "To compare two things, write `==`."
    elif isinstance(error, UnexpectedCharacters) or remedy != FORMS[form]:
        pass
    elif re.match(r"[\w(]", found) and re.search(r"[\w)\]]$", before):
        gap = "a comma" if form == "states" or not re.search(r"[:=~]", before) else "an operator such as *, or a `;`,"
        remedy = f"Is {gap} missing before it? {remedy}" if form not in ("model", "header") else remedy
    return Fault(f"'{found}' does not belong here", span, remedy)


def stray(statement: Statement, keywords: list[str]) -> Fault:
    """A statement outside all blocks that starts with no word that may stand there."""
    word = re.split(r"[\s(]", statement.text)[0][:40] or statement.text[0]
    word = "".join(c if c.isprintable() else "?" for c in word)
    if re.search(r"->|[:~]|^[^(]*=", statement.outline):
        remedy = "Put it inside the braces of its block. To name an expression, start the line with `let`."
        return Fault("this statement is outside every block", statement.span(), remedy)
    return Fault(f"'{word}' is not a part of a spec", statement.span(0, len(word)), nearest(word, keywords))
