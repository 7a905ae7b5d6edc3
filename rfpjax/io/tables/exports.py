"""Makes one line of the headers that Qualtrics and SurveyMonkey write in several."""

from __future__ import annotations

from rfpjax.io.tables.cells import Row

# SurveyMonkey writes these under a question that has one column.
PLAIN_ANSWERS = ("", "Response", "Open-Ended Response")


def flattened(rows: list[Row]) -> list[Row]:
    """The same rows, with only the header that holds the questions."""
    if len(rows) < 3:
        return rows
    first, second, third = rows[:3]
    if third[0].text.startswith('{"ImportId"'):
        return [second, *rows[3:]]
    if (first[0].text, second[0].text) == ("StartDate", "Start Date"):
        return rows[1:]
    has_ids = first[0].text.lower().replace("_", " ") == "respondent id" and not second[0].text
    if has_ids or all(cell.text in PLAIN_ANSWERS for cell in second):
        return [_joined(first, second), *rows[2:]]
    return rows


def _joined(questions: Row, subjects: Row) -> Row:
    """A question stands over the first of its columns. Each is then headed `Question [Subject]`, as Google's are."""
    header, question = list(questions), ""
    header += [cell._replace(text="", line=questions[0].line) for cell in subjects[len(header) :]]
    for k, subject in enumerate(subjects):
        question = header[k].text or question
        if subject.text not in PLAIN_ANSWERS:
            header[k] = header[k]._replace(text=f"{question} [{subject.text}]")
    return header
