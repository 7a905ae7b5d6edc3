import pytest

from rfpjax import io
from tests.io import books


@pytest.mark.parametrize(
    ("head", "row", "items", "way"),
    [
        (head, row, items, way)
        for head, row, items, book in [
            ("Name,1st choice,2nd choice", "a{0},p{1},-", 40, "shared"),
            ("Name,1st choice,Age", "a{0},p{1},20", 40, "late"),
            ("Title\n1st choice", "p{1}", 40, "inline"),
            ("Name,Ranking", "a{0},1. p{1};2. p{2}", 41, "prefixed"),
            ("Name,Ranking", "a{0},p{1} > p{2} = p0", 41, "inline"),
            ("Student,Project,Rank", "a{0},{1},1\na{0},{2},2", 41, "shared"),
        ]
        for way in ("text", book)
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_agents_times_items_is_refused_from_a_sample_of_cells_and_only_over_the_limit(
    saved, monkeypatch, head, row, items, way
):
    agents = 90
    text = "\n".join([head, *(row.format(k, k % 40, k % 40 + 1) for k in range(agents))])
    rows = [line.split(",") for line in text.splitlines()]
    path = saved(text) if way == "text" else saved(books.written(rows, way), "book.xlsx")
    monkeypatch.setattr("rfpjax.io.tables.skim.CHUNK_BYTES", 2000)
    monkeypatch.setattr("rfpjax.io.tables.sizes.MANY_CELLS", 0)
    monkeypatch.setattr("rfpjax.io.tables.sizes.MAX_ENTRIES", agents * items)
    assert io.read_preferences(path).values.shape == (agents, items)
    monkeypatch.setattr("rfpjax.io.tables.sizes.MAX_ENTRIES", agents * items - 1)
    monkeypatch.delattr("rfpjax.io.tables.read.responses")
    with pytest.raises(ValueError, match=f"at least {agents} agents and {items} items"):
        io.read_preferences(path)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_limit_on_agents_is_for_lists_of_wishes_and_not_for_a_grid(saved, monkeypatch):
    monkeypatch.setattr("rfpjax.io.tables.sizes.MANY_CELLS", 0)
    monkeypatch.setattr("rfpjax.io.tables.sizes.MAX_LENGTH", 50)
    rows = "".join(f"\na{k},1" for k in range(51))
    assert io.read_preferences(saved("Name,Lab" + rows)).values.shape == (51, 1)
    with pytest.raises(ValueError, match="at least 51 agents"):
        io.read_preferences(saved("Name,1st choice" + rows))
