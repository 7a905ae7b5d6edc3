"""Writes random preferences in every layout, as forms and people do, with the flags that describe each file."""

import csv
import io
from typing import NamedTuple

import numpy as np
import openpyxl

PEOPLE = ["Ann", "Bo Li", "Zoë", "Ek, Cy", "Di", "Édouard", "Flo", "Nan", "O'Hara"]
THINGS = ["Lab", "Field work", "Library", "Café", "Room 4", "Art & design", "Maths", "Zoo"]
REMARKS = ["", "", "none really", "Thanks, bye", "Lab is my first choice", "3", "a;b", 'a "quote"', "two\nlines"]
NTH = ["1st", "2nd", "3rd", "4th", "5th", "6th"]
WORDS = ["First", "Second", "Third", "Fourth", "Fifth", "Sixth"]
# Each language has headings for the time, the address, remarks, the year, the name, a list, an item and its rank.
ENGLISH = ["Timestamp", "Email Address", "Any comments?", "Year", "Name", "Rank the projects", "Project", "Rank"]
FOREIGN = [
    ["Zeitstempel", "E-Mail-Adresse", "Bemerkung", "Matrikel", "Schüler", "Wünsche", "Projekt", "Rang"],
    ["Muhuri wa muda", "Barua pepe", "Maoni", "Mwaka", "Jina", "Miradi", "Mradi", "Nafasi"],
]
ENGLISH_CHOICES = [
    [f"{nth} choice" for nth in NTH],
    [f"Project choice {k}" for k in range(1, 7)],
    [f"What is your {word.lower()} preference?" for word in WORDS],
    [f"Pick your top 3 projects [{nth} choice]" for nth in NTH],
]
FOREIGN_CHOICES = [
    [f"{k}. Wahl" for k in range(1, 7)],
    [f"{word}wunsch" for word in ("Erst", "Zweit", "Dritt", "Viert", "Fünft", "Sechst")],
    [f"Chaguo {k}" for k in range(1, 7)],
    [f"Chaguo la {word}" for word in ("kwanza", "pili", "tatu", "nne", "tano", "sita")],
]


class Form(NamedTuple):
    rows: list[list[str]]  # the header first
    wishes: dict[str, dict[str, int]]  # each agent's rank of each acceptable item
    flags: dict[str, object]  # the true value of every keyword that a stop may name


def form(rng, layout, foreign):
    def one(options):
        return options[rng.integers(len(options))]

    def labels(words, count):
        large = rng.choice(np.arange(100, 5000), count, replace=False)
        return list(map(str, one([rng.permutation(words)[:count]] * 2 + [range(1, count + 1), large])))

    agents, items = labels(PEOPLE, rng.integers(3, 9)), labels(THINGS, rng.integers(2, 7))
    depth = rng.integers(2, len(items) + 1)
    lists = [[items[j] for j in rng.permutation(len(items))[: one([depth, depth, depth - 1])]] for _ in agents]
    lists[-1] = [items[j] for j in rng.permutation(len(items))[:depth]]
    time, address, remark, year, name, question, item, rank = one(FOREIGN) if foreign else ENGLISH
    name = name if foreign else one([name, "Student", "What is your name?"])

    owners = list(range(len(agents)))
    if layout == "grid":
        spell = one([range(1, 7)] * 2 + [NTH, [f"{word} choice" for word in WORDS]])
        heads = list(map(one(["{}", question + " [{}]"]).format, items))
        body = [[str(spell[own.index(thing)]) if thing in own else "" for thing in items] for own in lists]
    elif layout == "choices":
        heads = one(FOREIGN_CHOICES if foreign else ENGLISH_CHOICES)[:depth]
        body = [own + [""] * (depth - len(own)) for own in lists]
    elif layout == "list":
        mark, end = one([(";", ";"), (", ", ""), (",", ""), (" > ", "")])
        heads, body = [question], [[mark.join(own) + end] for own in lists]
    else:
        heads, body = [item, rank], [[thing, str(k + 1)] for own in lists for k, thing in enumerate(own)]
        owners = [agent for agent, own in enumerate(lists) for _ in own]

    def sometimes(heading, cells):
        return [[heading, *(cells[owner] for owner in owners)]] * (rng.random() < 0.4)

    count = len(agents)
    before = sometimes(time, [f"3/{k + 1}/2026 10:0{k}:00" for k in range(count)])
    before += sometimes(address, [f"p{k}@example.org" for k in range(count)])
    between = sometimes(year, [str(rng.integers(2020, 2027)) for _ in agents])
    after = sometimes(remark, [one(REMARKS) for _ in agents])
    own = [list(column) for column in zip(heads, *body, strict=True)]
    columns = [*before, [name, *(agents[owner] for owner in owners)], *between, *own, *after]
    places = [len(before) + len(between) + 2 + k for k in range(len(own))]
    flags = {"layout": layout, "names": len(before) + 1, "labels": "both"}
    flags |= {"grid": {"ranks": places}, "long": {"choices": places[0], "ranks": places[-1]}}.get(
        layout, {"choices": places}
    )
    wishes = {agent: {thing: k + 1 for k, thing in enumerate(own)} for agent, own in zip(agents, lists, strict=True)}
    return Form([list(row) for row in zip(*columns, strict=True)], wishes, flags)


def save(rng, rows, folder, plain=False):
    """With another separator or encoding, or as a workbook, and with a title and empty rows."""
    rows, way = [list(row) for row in rows], 0 if plain else rng.integers(5)
    for _ in range(0 if plain else rng.integers(3)):
        rows.insert(rng.integers(len(rows) + 1), [""] * len(rows[-1]) * rng.integers(2))
    titles = [[], [["Wishes 2026"]], [["Projects, spring term"] + [""] * 3, []], [["Exported", "2026"], []]]
    rows = titles[0 if plain else rng.integers(4)] + rows
    if way == 4:
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append([int(cell) if cell.isdecimal() else cell or None for cell in row])
        book.save(folder / "form.xlsx")
        return folder / "form.xlsx"
    text = io.StringIO()
    csv.writer(text, delimiter=",;\t|"[way]).writerows(rows)
    encoding = "utf-8" if plain else rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])
    (folder / "form.csv").write_bytes(text.getvalue().encode(encoding))
    return folder / "form.csv"


def wishes(table):
    values, agents, items = table
    return {
        agent: {item: rank for item, rank in zip(items or (), row, strict=False) if not np.isnan(rank)}
        for agent, row in zip(agents or (), values.tolist(), strict=False)
    }
